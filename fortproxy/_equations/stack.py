"""The stacked system and its influence values.

Each block's mean equations depend on its own parameters and on those of earlier blocks, so the
Jacobian is block triangular. One pass from the last block to the first finds how much each
equation matters to the parameters of interest, and only those combinations of the scores are
ever computed on the rows.

An over-identified block enters by its first-order conditions. Its scores are their derivatives in
a row's weight, which keeps the sandwich right when its moments do not vanish.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fortproxy._linalg.sample import Chunk, RowFunction, Sample
from fortproxy._typing import Array


class Equations(Protocol):
    """One named block. A `direction` has a row for each equation and a column for each target."""

    name: str
    params: Array

    def jacobian(self) -> Array:
        """Derivative of the mean equations in the block's own parameters."""

    def upstream(self, direction: Array) -> dict[str, Array]:
        """The transposed derivative in each earlier block's parameters, times `direction`."""

    def scores(self, direction: Array) -> RowFunction:
        """Derivative of the equations along `direction` in each row's weight, up to a constant."""


class Stack:
    """Solved blocks, in the order of their dependence.

    `through_mapping` gives the influence that passes through a mapping whose GLMs were fitted
    before the table was made, and which so stands ahead of every block.
    """

    def __init__(
        self,
        sample: Sample,
        blocks: list[Equations],
        through_mapping: Callable[[RowFunction], Array] | None = None,
    ) -> None:
        self.sample, self._through_mapping = sample, through_mapping
        self.blocks = {block.name: block for block in blocks}

    def influence(self, gradients: dict[str, Array]) -> Array:
        """Influence values, of shape (targets, rows), of linear functions of the parameters.

        `gradients` maps a block's name to the targets' derivatives in its parameters. Row i's
        value over n is the derivative of a target in the logarithm of that row's weight.
        """
        pending = dict(gradients)
        functions = []
        for block in reversed(self.blocks.values()):
            if block.name in pending:
                direction = -np.linalg.solve(block.jacobian().T, pending.pop(block.name))
                functions.append(block.scores(direction))
                for name, gradient in block.upstream(direction).items():
                    pending[name] = pending.get(name, 0.0) + gradient

        def total(rows: Chunk) -> Array:
            return sum((function(rows) for function in functions[1:]), functions[0](rows))

        values = self.sample.evaluate(total)
        if self._through_mapping is not None:
            values += self._through_mapping(total)
        values -= (values @ self.sample.shares)[:, None]
        values *= self.sample.shares * self.sample.n_rows
        return values

    def influence_of(self, names: list[str]) -> Array:
        """Influence values of blocks that have one parameter each."""
        return self.influence(dict(zip(names, np.eye(len(names))[:, None], strict=True)))
