"""Inverting a continuously updated Anderson-Rubin statistic, for many problems at once.

A problem has moments ``M theta``, linear in a direction theta whose last entry multiplies the
outcome, and their covariance V(theta), a quadratic form. The last moment estimates the effect,
and has tau times theta's last entry subtracted. The statistic is

    S(tau) = min over theta of (M theta)' V(theta)^-1 (M theta),

and a set holds every tau where it is at most a critical value. The minimum is found by repeated
generalised eigenvectors; under homoskedasticity the first of them, LIML, is already exact.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from fortproxy._typing import Array

Intervals = list[tuple[float, float]]
_OFFSETS = np.array([2.0, 4, 8, 16, 64, 256, 2048])
_INFINITY = 1e5
"""A set that reaches this many standard errors of least squares counts as unbounded."""
_MAX_STEPS = 100


@dataclass
class Problem:
    """`means` is M, and ``covariances[j, k]`` the coefficient of theta_j theta_k in V.

    The effect is measured from `origin` in multiples of `unit`, the estimate and standard error
    at the last unit vector.
    """

    means: Array
    covariances: Array
    origin: float
    unit: float

    @property
    def df(self) -> int:
        """The number of over-identifying moments."""
        return max(self.means.shape[0] - self.means.shape[1], 0)


@dataclass
class Solution:
    """A problem's set, the estimate that minimises S, and that minimum, which is Hansen's J."""

    intervals: Intervals
    estimate: float
    statistic: float


def invert(problems: list[Problem], alpha: float) -> list[Solution]:
    """Solve problems in batches of one shape."""
    solutions: dict[int, Solution] = {}
    for shape in {problem.means.shape for problem in problems}:
        alike = [k for k, problem in enumerate(problems) if problem.means.shape == shape]
        size = max(1, 2**17 // int(np.prod(shape)) ** 2)
        for start in range(0, len(alike), size):
            batch = alike[start : start + size]
            found = _Batch([problems[k] for k in batch], alpha).solve()
            solutions.update(zip(batch, found, strict=True))
    return [solutions[k] for k in range(len(problems))]


class _Batch:
    def __init__(self, problems: list[Problem], alpha: float) -> None:
        self.problems = problems
        self.means = np.array([problem.means for problem in problems])
        self.tensor = np.array([problem.covariances for problem in problems])
        self.critical = float(chdtri(problems[0].df + 1, alpha))

    def solve(self) -> list[Solution]:
        n_problems = len(self.problems)
        statistic, best, centre, spread = self._estimate()
        offsets = np.concatenate([-_OFFSETS, [0.0], _OFFSETS])
        grid = np.hstack(
            [
                np.clip(centre[:, None] + spread[:, None] * offsets, -_INFINITY, _INFINITY),
                np.tile([*offsets, -_INFINITY, _INFINITY], (n_problems, 1)),
            ]
        )
        grid.sort(axis=1)
        owner = np.repeat(np.arange(n_problems), grid.shape[1])
        values, thetas = self._profile(owner, grid.ravel(), best[owner], self.critical)
        inside = (values <= self.critical).reshape(grid.shape)
        crossing, cell = np.nonzero(inside[:, 1:] != inside[:, :-1])
        left = crossing * grid.shape[1] + cell
        within = np.where(inside[crossing, cell], left, left + 1)
        pair = np.array([within, 2 * left + 1 - within])
        edges = self._bisect(crossing, grid.ravel()[pair], values[pair], thetas[within])
        solutions = []
        for k, problem in enumerate(self.problems):
            ends = [-np.inf] * int(inside[k, 0]) + [*edges[crossing == k]]
            ends += [np.inf] * int(inside[k, -1])
            ends = [float(problem.origin + problem.unit * end) for end in ends]
            estimate = float(problem.origin + problem.unit * centre[k])
            intervals = list(zip(ends[::2], ends[1::2], strict=True))
            solutions.append(Solution(intervals, estimate, float(statistic[k])))
        return solutions

    def _estimate(self) -> tuple[Array, Array, Array, Array]:
        """The minimum over tau too, its theta and tau, and the standard error at that theta."""
        owner = np.arange(len(self.means))
        moments = self.means[:, :-1]
        theta = np.linalg.eigh(moments.swapaxes(1, 2) @ moments)[1][:, :, 0]
        statistic, theta = _minimise(moments, self.tensor[..., :-1, :-1], owner, theta)
        covariance = _covariance(self.tensor, owner, theta)
        link = np.linalg.solve(covariance[:, :-1, :-1], covariance[:, :-1, -1:])[..., 0]
        values = np.einsum("bmd,bd->bm", self.means, theta)
        scale = np.where(theta[:, -1] == 0, 1e-300, theta[:, -1])
        centre = (values[:, -1] - (link * values[:, :-1]).sum(axis=1)) / scale
        variance = covariance[:, -1, -1] - (link * covariance[:, :-1, -1]).sum(axis=1)
        return statistic, theta, centre, np.sqrt(np.abs(variance)) / np.abs(scale)

    def _profile(
        self, owner: Array, tau: Array, theta: Array, verdict: float | None = None
    ) -> tuple[Array, Array]:
        means = self.means[owner]
        means[:, -1, -1] -= tau
        return _minimise(means, self.tensor, owner, theta, verdict)

    def _bisect(self, owner: Array, points: Array, values: Array, theta: Array) -> Array:
        """False position (the Illinois rule) between points inside and outside the sets."""
        points, gaps = np.arcsinh(points), np.sqrt(values) - np.sqrt(self.critical)
        active = np.arange(len(owner))
        for _ in range(_MAX_STEPS):
            if not len(active):
                break
            (old, new), (old_gap, new_gap) = points[:, active], gaps[:, active]
            trial = new - new_gap * (new - old) / (new_gap - old_gap)
            value, theta[active] = self._profile(owner[active], np.sinh(trial), theta[active])
            gap = np.sqrt(value) - np.sqrt(self.critical)
            crossed = (gap > 0) != (new_gap > 0)
            points[:, active] = np.where(crossed, new, old), trial
            gaps[:, active] = np.where(crossed, new_gap, old_gap / 2), gap
            active = active[(np.abs(gap) > 1e-7) & (np.abs(trial - points[0, active]) > 1e-9)]
        return np.sinh(points[1])


def _flat(tensor: Array) -> Array:
    n_problems, size, _, n_moments, _ = tensor.shape
    return tensor.reshape(n_problems, size**2, n_moments**2)


def _by_owner(vectors: Array, matrices: Array, owner: Array) -> Array:
    """Multiply the outer square of each vector by its problem's matrix."""
    squares = (vectors[:, :, None] * vectors[:, None]).reshape(len(vectors), -1)
    if len(matrices) == 1:
        return squares @ matrices[0]
    # Owners are sorted. Padding them to equal counts avoids a copy of a matrix for each vector.
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)
    padded = np.zeros((len(matrices), place.max() + 1, squares.shape[1]))
    padded[owner, place] = squares
    return (padded @ matrices)[owner, place]


def _covariance(tensor: Array, owner: Array, theta: Array) -> Array:
    size = tensor.shape[-1]
    return _by_owner(theta, _flat(tensor), owner).reshape(len(theta), size, size) + 1e-12 * np.eye(
        size
    )


def _minimise(
    means: Array, tensor: Array, owner: Array, theta: Array, verdict: float | None = None
) -> tuple[Array, Array]:
    """Descend from each theta. Given a `verdict`, stop once the minimum's side of it is plain."""
    size, tensor = theta.shape[1], np.ascontiguousarray(tensor)
    best, lowest = theta.copy(), np.full(len(theta), np.inf)
    active, trial = np.arange(len(theta)), theta.copy()
    for _ in range(_MAX_STEPS):
        weighted = np.linalg.solve(_covariance(tensor, owner[active], trial), means[active])
        form = means[active].swapaxes(1, 2) @ weighted
        value = np.maximum(np.einsum("bj,bjk,bk->b", trial, form, trial), 0.0)
        gain = lowest[active] - value
        better = gain > 0
        best[active[better]], lowest[active[better]] = trial[better], value[better]
        going = (np.abs(gain) > 1e-9 * (1 + value)) & (value > 1e-14) & (size > 1)
        if verdict is not None:
            margin = lowest[active] - verdict
            going &= (margin > 0) & (np.abs(gain) > 0.01 * margin)
        if not going.any():
            break
        active, trial, better = active[going], trial[going], better[going]
        multipliers = np.einsum("bmd,bd->bm", weighted[going], trial)
        metric = _by_owner(multipliers, _flat(tensor).swapaxes(1, 2), owner[active])
        metric = metric.reshape(-1, size, size) / value[going, None, None] + 1e-10 * np.eye(size)
        whiten = np.linalg.inv(np.linalg.cholesky(metric))
        lowest_mode = np.linalg.eigh(whiten @ form[going] @ whiten.swapaxes(1, 2))[1][:, :, 0]
        proposal = np.einsum("bkj,bk->bj", whiten, lowest_mode)
        proposal *= np.where(np.einsum("bj,bjk,bk->b", proposal, metric, trial) < 0, -1, 1)[:, None]
        trial = np.where(better[:, None], proposal, (trial + best[active]) / 2)
        trial /= np.linalg.norm(trial, axis=1, keepdims=True)
    return lowest, best


def unite(sets: list[Intervals]) -> Intervals:
    """The union of sets, as disjoint intervals in order."""
    merged: Intervals = []
    for low, high in sorted(interval for intervals in sets for interval in intervals):
        if merged and low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(high, merged[-1][1])
        else:
            merged.append((low, high))
    return merged


def intersect(sets: list[Intervals]) -> Intervals:
    """The values that lie in every one of some sets of disjoint, ordered intervals."""
    common = sets[0]
    for other in sets[1:]:
        overlaps = ((max(a, c), min(b, d)) for a, b in common for c, d in other)
        common = [(low, high) for low, high in overlaps if low <= high]
    return common
