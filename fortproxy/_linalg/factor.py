"""Rank-revealing factorisations of small dense matrices."""

import numpy as np
from scipy.linalg import lapack

from fortproxy._typing import Array

RANK_TOLERANCE = 1e-9
"""A column is dependent when less than this share of its length is new."""
_PANEL = 32


def solve_upper(triangle: Array, right: Array, transpose: bool = False) -> Array:
    """Solve with an upper triangle, at a tenth of the overhead of `solve_triangular`."""
    if right.size == 0:
        return np.zeros(right.shape)
    return lapack.dtrtrs(triangle, right, trans=int(transpose))[0]


def triangle_of(matrix: Array) -> Array:
    """Return R of a Householder QR factorisation. A Fortran-ordered `matrix` is overwritten."""
    size = min(matrix.shape)
    packed = lapack.dgeqrt(min(_PANEL, size), matrix, overwrite_a=True)[0]
    return np.triu(packed[:size])


def orthonormalise(matrix: Array, lengths: Array) -> tuple[Array, Array, Array]:
    """Orthonormalise columns from left to right, passing over the dependent ones.

    Returns the basis, the upper triangle with ``matrix[:, kept] == basis @ triangle``, and
    `kept`. Dependence is judged against `lengths`, so units do not matter.
    """
    floors = RANK_TOLERANCE * lengths
    kept = np.flatnonzero(np.einsum("ij,ij->j", matrix, matrix) > floors**2)
    if 0 < len(kept) <= len(matrix):
        packed, reflectors, _, _ = lapack.dgeqrf(matrix[:, kept], lwork=_PANEL * len(kept))
        if (np.abs(packed.diagonal()) > floors[kept]).all():
            basis = lapack.dorgqr(packed, reflectors, lwork=_PANEL * len(kept))[0]
            return basis, np.triu(packed[: len(kept)]), kept
    return _gram_schmidt(matrix, floors, kept)


def _gram_schmidt(matrix: Array, floors: Array, columns: Array) -> tuple[Array, Array, Array]:
    # Householder QR spends a direction on each dependent column, which spoils later pivots.
    basis = np.empty((len(columns), len(matrix)))
    kept: list[int] = []
    for column in columns:
        found = basis[: len(kept)]
        rest = matrix[:, column]
        for _ in range(2):
            rest = rest - (found @ rest) @ found
        length = np.linalg.norm(rest)
        if length > floors[column]:
            basis[len(kept)] = rest / length
            kept.append(column)
    basis = basis[: len(kept)]
    return basis.T, np.triu(basis @ matrix[:, kept]), np.array(kept, dtype=int)


def echelon(triangle: Array, lengths: Array) -> tuple[Array, Array]:
    """Reduce R to one row per independent column. Returns it and those columns."""
    small = np.abs(triangle.diagonal()) <= RANK_TOLERANCE * lengths[: len(triangle)]
    if not small.any():
        return triangle, np.arange(len(triangle))
    first = int(small.argmax())
    tail = triangle[first:, first:]
    basis, _, kept = orthonormalise(tail, lengths[first:])
    reduced = np.zeros((first + len(kept), triangle.shape[1]))
    reduced[:first] = triangle[:first]
    reduced[first:, first:] = basis.T @ tail
    return reduced, np.concatenate([np.arange(first), first + kept])


def semidefinite_root(gram: Array) -> tuple[Array, Array]:
    """Return T of full row rank with ``T.T @ T == gram``, and the columns where T is a triangle.

    Only the upper half of `gram` is read. Its entries should be of order one.
    """
    packed, pivots, rank, _ = lapack.dpstrf(gram, tol=1e-11)
    root = np.empty((rank, len(gram)), order="F")
    root[:, pivots - 1] = np.triu(packed[:rank])
    return root, pivots[:rank] - 1
