"""R of the QR factorisation of a tall table, from one chunk of rows at a time.

Householder reflections are accurate and slow; a Gram matrix is quick, and squares the condition
number. So the first chunk takes reflections. Its R nearly orthonormalises the later chunks, whose
Gram matrix then has little condition number to square. A chunk that is unlike those before it, as
in sorted data, takes reflections again.
"""

from collections.abc import Iterable

import numpy as np

from fortproxy._linalg.factor import echelon, solve_upper, triangle_of
from fortproxy._typing import Array

_MAX_CONDITION = 1e4
_MAX_GROWTH = 100.0
"""How large a chunk may be in any direction, in squares, against all rows that were reflected."""
_DEPENDENT_SCALE = 1e-6


def triangle_of_chunks(chunks: Iterable[Array], n_columns: int) -> Array:
    """R, from chunks of shape (columns, rows), which it may overwrite."""
    triangle, whitened = np.empty((0, n_columns)), None
    for chunk in chunks:
        if len(triangle) and whitened is None:
            whitened = _Whitened(triangle)
        if whitened is None or not whitened.add(chunk):
            earlier = [] if whitened is None else [triangle.T, whitened.rows()]
            triangle, whitened = (
                triangle_of(np.hstack([*earlier, chunk]).T if earlier else chunk.T),
                None,
            )
    if whitened is None:
        return triangle
    return triangle_of(np.hstack([triangle.T, whitened.rows()]).T)


class _Whitened:
    """The Gram matrix of some chunks, in coordinates in which `triangle` is orthonormal.

    What is left of a column that has so far been dependent gets a coordinate of its own.
    """

    def __init__(self, triangle: Array) -> None:
        lengths = np.linalg.norm(triangle, axis=0)
        reduced, independent = echelon(triangle, lengths)
        # A column that has been zero gets no room at all, so its first other value is reflected.
        self._back = np.diag(np.maximum(_DEPENDENT_SCALE * lengths, 1e-100))
        self._back[independent] = np.where(
            np.arange(len(lengths)) < independent[:, None], 0, reduced
        )
        self._forth = solve_upper(self._back, np.eye(len(lengths)))
        condition = (lengths @ np.abs(self._forth[:, independent])).max(initial=0)
        self._usable = condition < _MAX_CONDITION
        self._gram = np.zeros(self._back.shape)

    def add(self, chunk: Array) -> bool:
        """Take a chunk, unless that would cost accuracy."""
        if not self._usable:
            return False
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._forth.T @ chunk
            gram = values @ values.T
        if taken := bool(gram.diagonal().max() < _MAX_GROWTH):
            self._gram += gram
        return taken

    def rows(self) -> Array:
        """A few rows, as (columns, rows), with the same Gram matrix as the chunks taken."""
        if not self._gram.any():
            return np.empty((len(self._gram), 0))
        scale = np.sqrt(self._gram.diagonal())
        unit = np.where(scale > 0, scale, 1.0)
        variances, directions = np.linalg.eigh(self._gram / np.outer(unit, unit))
        return self._back.T @ (scale[:, None] * directions * np.sqrt(np.maximum(variances, 0)))
