"""A weighted table of columns, reduced to coordinates in an orthonormal basis.

Every weighted mean of a product of two columns is the dot product of their coordinates, so
regressions cost nothing that grows with the number of rows. The basis follows the order of the
columns, and the exogenous ones come first: to residualise on them is to skip the first `depth`
coordinates.

Values on rows are laid out as (variables, rows) throughout the package.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from fortproxy._linalg.factor import echelon, solve_upper, triangle_of
from fortproxy._typing import Array

_BLOCK_ROWS = 8192


class Table(Protocol):
    """Columns that can be computed for a range of rows at a time."""

    n_rows: int
    n_columns: int

    def block(self, where: slice) -> Array: ...


class Moments(Protocol):
    """What least squares needs to know of a table, without its rows."""

    lengths: Array
    depth: int

    def coordinates(self, columns: Array, depth: int) -> Array: ...


@dataclass(frozen=True)
class Block:
    """The table on a range of rows. `nudged` is set while a fitted mapping is differentiated."""

    where: slice
    table: Array
    nudged: Any = None

    def combine(self, loadings: Array) -> Array:
        """Evaluate linear combinations of the columns, one per column of `loadings`."""
        return loadings.T @ self.table


RowFunction = Callable[[Block], Array]


class Sample:
    """A table with row weights, factorised by Householder QR one block of rows at a time.

    `shares` are the weights scaled to sum to one, and `lengths` the columns' root mean squares.
    """

    def __init__(self, table: Table, weights: Array, n_exogenous: int) -> None:
        self.table = table
        self.n_rows = table.n_rows
        self.shares = weights / weights.sum()
        self._whole = table.block(slice(None)) if self.n_rows <= _BLOCK_ROWS else None
        triangle = np.empty((0, table.n_columns))
        for block in self.blocks():
            stacked = np.empty((table.n_columns, len(triangle) + block.table.shape[1]))
            stacked[:, : len(triangle)] = triangle.T
            np.multiply(
                block.table, np.sqrt(self.shares[block.where]), out=stacked[:, len(triangle) :]
            )
            triangle = triangle_of(stacked.T)
        self.lengths = np.linalg.norm(triangle, axis=0)
        self.triangle, self.independent = echelon(triangle, self.lengths)
        self.depth = self.rank_of_first(n_exogenous)

    def rank_of_first(self, n_columns: int) -> int:
        """The depth that residualises on the first `n_columns` columns."""
        return int(np.searchsorted(self.independent, n_columns))

    def coordinates(self, columns: Array, depth: int) -> Array:
        """Coordinates of columns, residualised to `depth`."""
        return self.triangle[depth:, columns]

    def lift(self, leading: Array) -> Array:
        """Loadings on the columns of the variables that have these leading coordinates."""
        columns = self.independent[: len(leading)]
        loadings = np.zeros((self.table.n_columns, *leading.shape[1:]))
        loadings[columns] = solve_upper(self.triangle[: len(leading), columns], leading)
        return loadings

    def regress(self, values: Array, depth: int) -> Array:
        """Loadings of the regression of `values` on the columns down to `depth`."""
        columns = self.independent[:depth]
        products = self.mean_products(values)[columns]
        return self.lift(solve_upper(self.triangle[:depth, columns], products, transpose=True))

    def mean_products(self, values: Array) -> Array:
        """The weighted mean of each column times each variable in `values`."""
        weighted = values * self.shares
        return np.sum([block.table @ weighted[..., block.where].T for block in self.blocks()], 0)

    def blocks(self) -> Iterator[Block]:
        """Walk over the rows."""
        if self._whole is not None:
            yield Block(slice(None), self._whole)
            return
        for start in range(0, self.n_rows, _BLOCK_ROWS):
            where = slice(start, start + _BLOCK_ROWS)
            yield Block(where, self.table.block(where))

    def evaluate(self, function: RowFunction) -> Array:
        """Collect a function's values on all rows."""
        result = None
        for block in self.blocks():
            values = function(block)
            if result is None:
                result = np.empty((*values.shape[:-1], self.n_rows))
            result[..., block.where] = values
        assert result is not None
        return result

    def combine(self, loadings: Array) -> Array:
        """Values on all rows of linear combinations of the columns."""
        return self.evaluate(lambda block: block.combine(loadings))

    def covariances(self, function: RowFunction, clusters: Array | None) -> Array:
        """Covariance of the weighted mean of values (..., variables, rows) centred on zero."""
        total: Any = None
        for block in self.blocks():
            terms = function(block) * self.shares[block.where]
            if clusters is None:
                gram = terms @ terms.swapaxes(-1, -2)
                total = gram if total is None else total + gram
                continue
            if total is None:
                total = np.zeros((*terms.shape[:-1], clusters.max() + 1))
            present, codes = np.unique(clusters[block.where], return_inverse=True)
            sums = cluster_sums(terms.reshape(-1, len(codes)), codes)
            total[..., present] += sums.reshape(*terms.shape[:-1], -1)
        return total if clusters is None else total @ total.swapaxes(-1, -2)


def cluster_sums(values: Array, clusters: Array | None) -> Array:
    """Add up values within clusters coded 0, 1, ...; with none, each row is its own."""
    if clusters is None:
        return values
    n_rows = len(clusters)
    membership = sparse.csc_array((np.ones(n_rows), clusters, np.arange(n_rows + 1)))
    return (membership @ values.T).T
