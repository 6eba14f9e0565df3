"""The three proximal estimators of the average effect, one equation each."""

from typing import Protocol

import numpy as np

from fortproxy._equations.contrast import MeanContrast
from fortproxy._equations.linear import LinearEquations
from fortproxy._equations.stack import Equations
from fortproxy._linalg.sample import RowFunction
from fortproxy._linalg.span import Combination, Span
from fortproxy._typing import Array


class Weights(Protocol):
    """A solved treatment bridge, as signed weights v = (2A - 1) q after projection."""

    @property
    def blocks(self) -> list[Equations]:
        """Its blocks, with the one that holds its coefficients last."""

    @property
    def span(self) -> Span:
        """The terms that those coefficients refer to."""

    def mean_times(self, other: Combination) -> Array:
        """The weighted mean of v times `other`."""

    def gradient(self, other: Combination) -> Array:
        """The derivative of that mean in the coefficients."""

    def values(self, n_controls: int) -> RowFunction:
        """v on the rows, residualised on the first `n_controls` directions."""


class Effect:
    """A block whose one parameter is an explicit function of earlier blocks."""

    name: str
    params: Array

    def jacobian(self) -> Array:
        return -np.eye(1)


class OutcomeEffect(Effect):
    """The mean of h(W, 1, X) - h(W, 0, X)."""

    def __init__(self, name: str, bridge: LinearEquations, contrast: MeanContrast) -> None:
        self.name, self._bridge, self._contrast = name, bridge, contrast
        self.params = np.array([contrast.value @ bridge.params])

    def upstream(self, direction: Array) -> dict[str, Array]:
        return {self._bridge.name: self._contrast.value[:, None] * direction}

    def scores(self, direction: Array) -> RowFunction:
        return self._contrast.scores(self._bridge.params[:, None] * direction)


class WeightedEffect(Effect):
    """The mean of v times a residualised variable.

    Both factors are residualised in the scores, which accounts for the fitted projection.
    """

    def __init__(self, name: str, weights: Weights, variable: Combination) -> None:
        self.name, self._weights, self._variable = name, weights, variable
        self.params = np.array([weights.mean_times(variable)])

    def upstream(self, direction: Array) -> dict[str, Array]:
        gradient = self._weights.gradient(self._variable)
        return {self._weights.blocks[-1].name: gradient[:, None] * direction}

    def scores(self, direction: Array) -> RowFunction:
        weights, variable = (
            self._weights.values(self._variable.n_controls),
            self._variable.on_columns(),
        )
        return lambda rows: direction.T * (weights(rows) * rows.combine(variable))


class RobustEffect(WeightedEffect):
    """The outcome estimator plus the mean of v (Y - h - l)."""

    def __init__(
        self, name: str, weights: Weights, bridge: LinearEquations, base: OutcomeEffect
    ) -> None:
        super().__init__(name, weights, bridge.residual())
        self._bridge, self._base = bridge, base
        self.params = self.params + base.params

    def upstream(self, direction: Array) -> dict[str, Array]:
        terms = self._bridge.regressors
        slope = self._weights.mean_times(terms.combination(np.eye(terms.rank)))
        return {
            **super().upstream(direction),
            self._base.name: direction,
            self._bridge.name: -slope[:, None] * direction,
        }
