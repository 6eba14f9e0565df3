"""Survival curves under each arm, from a two-stage additive-hazards fit.

With its treatment set to an arm, row i has the cumulative hazard Lambda_0(t) + index_i t. That may
fall, which no true one does, so it is replaced by its running maximum, attained at a time s_i. The
curve is the mean of exp(-Lambda_0(s_i) - index_i s_i). At a maximum, s_i may be held fixed when
differentiating, which gives exact influence values.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fortproxy._design.terms import values_of
from fortproxy._equations.hazards import AdditiveHazards, RiskSets
from fortproxy._equations.two_stage import TwoStageSystem, padded
from fortproxy._typing import Array

_CELLS = 100
_BATCH_VALUES = 4_000_000


@dataclass
class _Target:
    """A weighted sum of one arm's survival at some times, and what its derivatives need.

    `survival` holds each row's sum, `moment` that of survival times s_i, and `mass` the weighted
    survival of the rows whose s_i is each knot.
    """

    survival: Array
    moment: Array
    mass: Array

    def add(self, other: "_Target", weight: float) -> None:
        self.survival = self.survival + weight * other.survival
        self.moment = self.moment + weight * other.moment
        self.mass = self.mass + weight * other.mass


class ArmSurvival:
    """Both arms' survival at increasing `times`, and their restricted means up to `horizon`."""

    def __init__(self, system: TwoStageSystem, times: Array, horizon: float) -> None:
        fit = system.second_stage.regression
        assert isinstance(fit, AdditiveHazards)
        self._system, self._index, self._times = system, fit.index, times
        edges = _cell_edges(fit.risk, horizon)
        self._cells = dict(zip((edges[1:] + edges[:-1]) / 2, np.diff(edges), strict=True))
        self._visits = np.union1d(times, list(self._cells))
        self._risk = RiskSets(fit.risk.time, fit.risk.status, fit.risk.shares, self._visits)
        self._baseline = self._risk.baseline(fit.index)
        terms, everyone = system.written[system.n_controls :], slice(None)
        self._changes = [
            np.array([values_of(t, everyone, arm) - values_of(t, everyone) for t in terms])
            for arm in (0, 1)
        ]
        self.largest_adjustment = 0.0
        """How far the running maximum lowered a curve, at most. Known once `estimates` has run."""

    def estimates(self) -> Iterator[tuple[Array, Array]]:
        """The two arms' values and influence values, at each time and last for the means."""
        targets, size = self._targets(), max(1, _BATCH_VALUES // (2 * len(self._index)))
        while batch := list(itertools.islice(targets, size)):
            values, influence = self._differentiate([each for pair in batch for each in pair])
            yield from zip(values.reshape(-1, 2), np.split(influence, len(batch)), strict=True)

    def _targets(self) -> Iterator[tuple[_Target, ...]]:
        areas = tuple(_Target(*np.zeros((3, 1))) for _ in range(2))
        wanted = set(self._times)
        for time, *pair in zip(self._visits, self._walk(0), self._walk(1), strict=True):
            if time in self._cells:
                for area, target in zip(areas, pair, strict=True):
                    area.add(target, self._cells[time])
            if time in wanted:
                yield tuple(pair)
        yield areas

    def _walk(self, arm: int) -> Iterator[_Target]:
        """One arm's survival at each time visited, carrying each row's maximum forward."""
        system, knots, shares = self._system, self._risk.knots, self._risk.shares
        index = self._index + system.coefficients[system.effects] @ self._changes[arm]
        cumulative, start = self._baseline.cumsum(), 0
        highest, where = np.zeros(len(index)), np.zeros(len(index), dtype=int)
        for stop in np.searchsorted(knots, self._visits):
            corners = start + _upper_hull(knots[start : stop + 1], cumulative[start : stop + 1])
            falls = -np.diff(cumulative[corners]) / np.diff(knots[corners])
            best = corners[np.searchsorted(falls, index)]
            hazard = cumulative[best] + index * knots[best]
            np.copyto(where, best, where=hazard >= highest)
            np.maximum(highest, hazard, out=highest)
            survival, start = np.exp(-highest), stop
            unadjusted = np.exp(np.minimum(-cumulative[stop] - index * knots[stop], 50))
            self.largest_adjustment = max(self.largest_adjustment, shares @ (unadjusted - survival))
            mass = np.bincount(where, shares * survival, len(knots))
            yield _Target(survival, survival * knots[where], mass)

    def _differentiate(self, targets: list[_Target]) -> tuple[Array, Array]:
        """A row moves a target by its own survival, by the baseline, and through both stages."""
        system, risk = self._system, self._risk
        values = np.array([risk.shares @ target.survival for target in targets])
        direct, by_index = np.empty((2, len(targets), len(self._index)))
        by_effect = np.empty((len(system.effects), len(targets)))
        for k, target in enumerate(targets):
            # The target falls by this much with each step of the baseline's numerator.
            weight = target.mass[::-1].cumsum()[::-1] / risk.at_risk
            direct[k] = target.survival - values[k]
            direct[k] -= risk.against_residuals(weight, self._index, self._baseline)
            by_index[k] = risk.up_to_exit(weight * risk.widths) - target.moment
            by_effect[:, k] = -self._changes[k % 2] @ (risk.shares * target.moment)
        gradients = system.gradients(
            padded(by_effect, len(system.coefficients), system.n_controls),
            system.functions.T @ system.sample.mean_products(by_index),
        )
        return values, system.stack.influence(gradients) + direct * risk.shares * len(risk.shares)


def _cell_edges(risk: RiskSets, horizon: float) -> Array:
    """Cells for the midpoint rule, with an edge wherever a curve takes a large step."""
    inside = (risk.knots < horizon) & (risk.jumps > 0)
    steps = risk.knots[inside]
    if len(steps) > _CELLS:
        fallen = 1 - np.cumprod(1 - risk.jumps[inside])
        steps = steps[np.searchsorted(fallen, np.linspace(0, fallen[-1], _CELLS // 2))]
    return np.union1d(steps, np.linspace(0, horizon, _CELLS // 2 + 1))


def _upper_hull(x: Array, y: Array) -> Array:
    """The positions of the corners of the least concave function above points sorted by x."""
    corners = np.arange(len(x))
    while len(corners) > 2:
        slopes = np.diff(y[corners]) / np.diff(x[corners])
        stays = np.concatenate([[True], slopes[1:] < slopes[:-1], [True]])
        if stays.all():
            break
        corners = corners[stays]
    return corners
