"""Rank-revealing factorisations of small dense matrices."""

import numpy as np
from scipy.linalg import lapack

from fortproxy._typing import Array

RANK_TOLERANCE = 1e-9
"""A column is dependent when less than this share of its length is new."""
_ROUNDING = 1e-14
_NEARLY_DEPENDENT = 1e-4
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
        if _leading_rank(packed[: len(kept)], lengths[kept]) == len(kept):
            basis = lapack.dorgqr(packed, reflectors, lwork=_PANEL * len(kept))[0]
            return basis, np.triu(packed[: len(kept)]), kept
    return _gram_schmidt(matrix, lengths, kept)


def _leading_rank(triangle: Array, lengths: Array) -> int:
    """How many of the first columns of an upper triangle are independent."""
    pivots = np.abs(triangle.diagonal())
    lengths = lengths[: len(pivots)]
    if (pivots > _NEARLY_DEPENDENT * lengths).all():
        return len(pivots)
    rank = int(np.append(pivots <= RANK_TOLERANCE * lengths, True).argmax())
    if (pivots[:rank] > _NEARLY_DEPENDENT * lengths[:rank]).all():
        return rank
    # Column j of the inverse is how the columns combine into direction j.
    noise = _noise(solve_upper(triangle[:rank, :rank], np.eye(rank)), lengths[:rank])
    return int(np.append(noise >= 1, True).argmax())


def _noise(coefficients: Array, lengths: Array) -> Array:
    """The rounding error of combinations of columns, which is large where they nearly cancel.

    With t near 2e7, a * (t - mean) is such a combination of a and a * t. What is left of it after
    them is this error, and no new direction.
    """
    return _ROUNDING * lengths @ np.abs(coefficients)


def _gram_schmidt(matrix: Array, lengths: Array, columns: Array) -> tuple[Array, Array, Array]:
    # Householder QR spends a direction on each dependent column, which spoils later pivots.
    basis = np.empty((len(columns), len(matrix)))
    kept: list[int] = []
    delicate = False
    for column in columns:
        found = basis[: len(kept)]
        rest = matrix[:, column]
        for _ in range(2):
            rest = rest - (found @ rest) @ found
        length, floor = np.linalg.norm(rest), RANK_TOLERANCE * lengths[column]
        if delicate and floor < length < _NEARLY_DEPENDENT * lengths[column]:
            coefficients = solve_upper(found @ matrix[:, kept], found @ matrix[:, column])
            floor = max(floor, _noise(coefficients, lengths[kept]))
        if length > floor:
            basis[len(kept)] = rest / length
            kept.append(column)
            delicate |= length < _NEARLY_DEPENDENT * lengths[column]
    basis = basis[: len(kept)]
    return basis.T, np.triu(basis @ matrix[:, kept]), np.array(kept, dtype=int)


def echelon(triangle: Array, lengths: Array) -> tuple[Array, Array]:
    """Reduce R to one row per independent column. Returns it and those columns."""
    first = _leading_rank(triangle, lengths)
    if first == len(triangle):
        return triangle, np.arange(first)
    tail = triangle[first:, first:]
    noise = _noise(solve_upper(triangle[:first, :first], triangle[:first, first:]), lengths[:first])
    basis, _, kept = orthonormalise(tail, np.maximum(lengths[first:], noise / RANK_TOLERANCE))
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
