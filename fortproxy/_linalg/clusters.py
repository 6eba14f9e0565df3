"""Clusters of rows in one or two dimensions, and the covariance of sums over them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fortproxy._typing import Array


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each row's cluster, coded 0, 1, ..., in each dimension."""

    codes: tuple[Array, ...]

    @cached_property
    def counts(self) -> tuple[int, ...]:
        """The number of clusters in each dimension."""
        return tuple(int(codes.max()) + 1 for codes in self.codes)

    @property
    def count(self) -> int:
        """The smallest of `counts`, which limits how well a covariance is estimated."""
        return min(self.counts)

    @cached_property
    def partitions(self) -> list[tuple[int, Array]]:
        """The signs and codes of the one-way covariances that add up to this one.

        Two dimensions give both, less their cells (Cameron, Gelbach and Miller 2011).
        """
        partitions = [(1, codes) for codes in self.codes]
        if len(self.codes) == 2:
            cells = self.codes[0].astype(np.int64) * self.counts[1] + self.codes[1]
            partitions.append((-1, np.unique(cells, return_inverse=True)[1]))
        return partitions


class CovarianceOfSum:
    """The covariance of a sum over rows of terms (..., variables, rows) with mean zero.

    A two-way covariance can have a negative variance in some direction. It is then set to zero
    there, as its authors advise.
    """

    def __init__(self, clusters: Clusters | None) -> None:
        self._partitions = [] if clusters is None else clusters.partitions
        self._totals: list[Array] = []

    def add(self, terms: Array, where: slice = slice(None)) -> None:
        """Take the terms of a range of rows."""
        if not self._partitions:
            self._totals = [sum(self._totals, _gram(terms))]
            return
        if not self._totals:
            self._totals = [np.zeros((*terms.shape[:-1], c.max() + 1)) for _, c in self._partitions]
        flat = terms.reshape(-1, terms.shape[-1])
        for total, (_, codes) in zip(self._totals, self._partitions, strict=True):
            add_by_code(total.reshape(len(flat), -1), flat, codes[where])

    def result(self) -> Array:
        """The covariance, over all rows that were added."""
        if not self._partitions:
            return self._totals[0]
        pairs = zip(self._totals, self._partitions, strict=True)
        covariance = np.sum([sign * _gram(total) for total, (sign, _) in pairs], axis=0)
        return covariance if len(self._totals) == 1 else _without_negative_variance(covariance)


def covariance_of_sum(chunks: Iterable[tuple[slice, Array]], clusters: Clusters | None) -> Array:
    """The same in one call, from ranges of rows and their terms."""
    total = CovarianceOfSum(clusters)
    for where, terms in chunks:
        total.add(terms, where)
    return total.result()


def add_by_code(total: Array, values: Array, codes: Array) -> None:
    """Add values of shape (variables, rows) to their codes' entries in (variables, codes)."""
    for sums, variable in zip(total, values, strict=True):
        np.add.at(sums, codes, variable)


def _gram(terms: Array) -> Array:
    return terms @ terms.swapaxes(-1, -2)


def _without_negative_variance(covariance: Array) -> Array:
    if not np.isfinite(covariance).all():
        return covariance
    scale = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, 1.0)[..., None]
    variances, directions = np.linalg.eigh(covariance / scale / scale.swapaxes(-1, -2))
    return _gram(scale * directions * np.sqrt(np.maximum(variances, 0))[..., None, :])
