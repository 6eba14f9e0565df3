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


def covariance_of_sum(chunks: Iterable[tuple[slice, Array]], clusters: Clusters | None) -> Array:
    """The covariance of the sum over rows of terms (..., variables, rows) with mean zero.

    `chunks` yields ranges of rows with their terms. A two-way covariance can have a negative
    variance in some direction; it is then set to zero there, as its authors advise.
    """
    if clusters is None:
        return sum(_gram(terms) for _, terms in chunks)  # type: ignore[return-value]
    totals: list[Array] = []
    for where, terms in chunks:
        flat = terms.reshape(-1, terms.shape[-1])
        totals = totals or [np.zeros((len(flat), c.max() + 1)) for _, c in clusters.partitions]
        for total, (_, codes) in zip(totals, clusters.partitions, strict=True):
            add_by_code(total, flat, codes[where])
    covariance = np.sum(
        [
            sign * _gram(total.reshape(*terms.shape[:-1], -1))
            for total, (sign, _) in zip(totals, clusters.partitions, strict=True)
        ],
        axis=0,
    )
    return covariance if len(totals) == 1 else _without_negative_variance(covariance)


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
