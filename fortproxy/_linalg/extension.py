"""A factorised table with further controls, without factorising its rows again."""

import copy
from collections.abc import Iterator

import numpy as np

from fortproxy._linalg.factor import orthonormalise, solve_upper
from fortproxy._linalg.sample import Chunk, Sample
from fortproxy._typing import Array

_NEW_VARIANCE = 1e-9


class ExtendedSample(Sample):
    """`base` with `columns` as further controls. They are orthonormal, and residualised already.

    They stand at the table's end, so that no position changes, and come straight after the other
    controls in `independent`, which orders the coordinates.
    """

    def __init__(self, base: Sample, columns: Array) -> None:
        vars(self).update(vars(base))
        self._base, self._columns = base, columns
        width, split, count = len(base.lengths), base.n_controls, len(columns)
        self.table = copy.copy(base.table)
        self.table.n_columns = width + count
        products = base.mean_products(columns)[base.independent]
        inside = solve_upper(base.triangle[:, base.independent], products, transpose=True)[split:]
        variances, directions = np.linalg.eigh(np.eye(count) - inside.T @ inside)
        new = variances > _NEW_VARIANCE
        outside = np.sqrt(variances[new, None]) * directions[:, new].T
        rest = np.block([[base.triangle[split:], inside], [np.zeros((new.sum(), width)), outside]])
        self.lengths = np.append(base.lengths, np.ones(count))
        order = np.append(width + np.arange(count), base.independent[split:])
        basis, _, kept = orthonormalise(rest[:, order], self.lengths[order])
        controls = np.hstack([base.triangle[:split], np.zeros((split, count))])
        self.triangle = np.vstack([controls, basis.T @ rest])
        self.independent = np.append(base.independent[:split], order[kept])
        self.n_controls = split + count

    def chunks(self) -> Iterator[Chunk]:
        for chunk in self._base.chunks():
            yield Chunk(chunk.where, np.vstack([chunk.table, self._columns[:, chunk.where]]))
