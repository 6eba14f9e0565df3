"""The moments of a sample under new row weights, from one weighted Gram matrix.

The table is orthonormalised once, so the Gram matrix of a resample is near the identity and
its Cholesky factor loses none of the accuracy of the first QR factorisation.
"""

import numpy as np

from fortproxy._linalg.factor import semidefinite_root, solve_upper
from fortproxy._linalg.sample import Sample
from fortproxy._typing import Array

_BLOCK_ROWS = 1024


class Reweighter:
    """Holds a sample's orthonormal basis on the rows, and nothing else of them."""

    def __init__(self, sample: Sample) -> None:
        self.triangle, self.lengths, self.depth = sample.triangle, sample.lengths, sample.depth
        self.shares = sample.shares
        square = sample.triangle[:, sample.independent]
        self.basis = np.empty((sample.n_rows, len(square)))
        for block in sample.blocks():
            columns = block.table[sample.independent]
            self.basis[block.where] = solve_upper(square, columns, transpose=True).T

    def gram(self, counts: Array) -> Array:
        """The weighted Gram matrix of the basis, with each row counted so many times."""
        drawn = np.flatnonzero(counts)
        weights = counts[drawn] * self.shares[drawn]
        roots = np.sqrt(weights / weights.sum())
        gram = np.zeros((self.basis.shape[1],) * 2)
        step = max(_BLOCK_ROWS, 2**16 // len(gram))
        for start in range(0, len(drawn), step):
            rows = self.basis.take(drawn[start : start + step], axis=0)
            rows *= roots[start : start + step, None]
            gram += rows.T @ rows
        return gram


class Reweighted:
    """Moments of a resample. It may have lost rank; `depth` then shrinks with it."""

    def __init__(self, source: Reweighter, counts: Array) -> None:
        gram, split = source.gram(counts), source.depth
        head, pivots = semidefinite_root(gram[:split, :split])
        cross = solve_upper(head[:, pivots], gram[pivots, split:], transpose=True)
        self._tail, _ = semidefinite_root(gram[split:, split:] - cross.T @ cross)
        self._head, self._cross, self._source = head, cross, source
        self.lengths, self.depth = source.lengths, len(head)

    def coordinates(self, columns: Array, depth: int) -> Array:
        """Coordinates of columns, whole (depth 0) or residualised on all exogenous ones."""
        split = self._source.depth
        lower = self._source.triangle[split:, columns]
        if depth == self.depth:
            return self._tail @ lower
        assert depth == 0, "the pivoted factor does not keep the exogenous columns in order"
        upper = self._head @ self._source.triangle[:split, columns] + self._cross @ lower
        return np.vstack([upper, self._tail @ lower])
