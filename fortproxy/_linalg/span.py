"""Subspaces spanned by some of a table's columns, and variables within them."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from fortproxy._linalg.factor import orthonormalise, solve_upper
from fortproxy._linalg.sample import Moments, Sample
from fortproxy._typing import Array


@dataclass(frozen=True)
class Combination:
    """Linear combinations of columns, residualised to `depth`."""

    moments: Moments
    columns: Array
    coefficients: Array
    depth: int

    @classmethod
    def of(cls, moments: Moments, column: int, depth: int) -> "Combination":
        """One column by itself."""
        return cls(moments, np.array([column]), np.ones(1), depth)

    def at_depth(self, depth: int) -> "Combination":
        """The same combinations, residualised to another depth."""
        return replace(self, depth=depth)

    def minus(self, other: "Combination") -> "Combination":
        """The difference, at this one's depth."""
        return replace(
            self,
            columns=np.concatenate([self.columns, other.columns]),
            coefficients=np.concatenate([self.coefficients, -other.coefficients]),
        )

    def coordinates(self) -> Array:
        """Coordinates, whose dot products are weighted means of products."""
        return self.moments.coordinates(self.columns, self.depth) @ self.coefficients

    def loadings(self) -> Array:
        """Coefficients on all of the table's columns, for evaluation on rows."""
        sample = cast(Sample, self.moments)
        loadings = -sample.lift(sample.triangle[: self.depth, self.columns] @ self.coefficients)
        np.add.at(loadings, self.columns, self.coefficients)
        return loadings


class Span:
    """An orthonormal basis of some columns, residualised to `depth`.

    Parameters are kept in this basis, where equations are well conditioned whatever the units.
    `kept` holds the positions, among `columns`, of those that add a direction. With `beside`, the
    columns are residualised on that span too.
    """

    basis: Array

    def __init__(
        self, moments: Moments, columns: Array, depth: int, beside: "Span | None" = None
    ) -> None:
        self.moments, self.columns, self.depth, self._beside = moments, columns, depth, beside
        coordinates = moments.coordinates(columns, depth)
        if beside is not None:
            self._overlap = beside.basis.T @ coordinates
            coordinates = coordinates - beside.basis @ self._overlap
        self.basis, self.triangle, self.kept = orthonormalise(coordinates, moments.lengths[columns])
        self.rank = len(self.kept)

    @property
    def dropped(self) -> Array:
        """Positions of the columns that add no direction."""
        return np.delete(np.arange(len(self.columns)), self.kept)

    def coefficients(self, theta: Array) -> Array:
        """Turn coefficients on the basis into coefficients on the kept columns."""
        return solve_upper(self.triangle, theta)

    def combination(self, theta: Array) -> Combination:
        """The variables with coefficients `theta` on the basis."""
        coefficients = self.coefficients(theta)
        own = Combination(self.moments, self.columns[self.kept], coefficients, self.depth)
        if self._beside is None:
            return own
        return own.minus(self._beside.combination(self._overlap[:, self.kept] @ coefficients))

    def loadings(self, theta: Array | None = None) -> Array:
        """Loadings of the variables with coefficients `theta`, by default of the basis."""
        return self.combination(np.eye(self.rank) if theta is None else theta).loadings()
