"""Lin and Ying's additive hazards, from cumulative sums over the sorted times.

Row i's hazard is lambda_0(t) + params'x_i. With xbar(t) the mean of x over the rows at risk, and
dM_i = dN_i - (dLambda_0 + params'x_i dt) while i is at risk, the equations are
E[integral of (x - xbar) dM] = 0. They are linear in the parameters.
"""

import numpy as np

from fortproxy._equations.regressions import weighted_gram
from fortproxy._exceptions import EstimationError
from fortproxy._linalg.sample import RowFunction, Sample
from fortproxy._typing import Array


class RiskSets:
    """Who is at risk at each `knot`: time 0, each distinct time, and any `further` ones.

    A row is at risk up to its own time, inclusive, so tied times share a risk set. The set at a
    knot also holds over the `width` that leads up to it.
    """

    def __init__(
        self, time: Array, status: Array, shares: Array, further: Array | None = None
    ) -> None:
        self.time, self.status, self.shares = time, status, shares
        points = np.concatenate([time, [0.0], [] if further is None else further])
        self.knots, places = np.unique(points, return_inverse=True)
        self.exits, self.widths = places[: len(time)], np.diff(self.knots, prepend=0.0)
        self.at_risk = self._totals(shares)
        self.jumps = np.bincount(self.exits, shares * status, len(self.knots)) / self.at_risk

    def _totals(self, values: Array) -> Array:
        return np.bincount(self.exits, values, len(self.knots))[::-1].cumsum()[::-1]

    def means(self, values: Array) -> Array:
        """The mean of a variable over each risk set."""
        return self._totals(self.shares * values) / self.at_risk

    def baseline(self, index: Array) -> Array:
        """The step of the cumulative baseline hazard Lambda_0 up to each knot."""
        return self.jumps - self.means(index) * self.widths

    def up_to_exit(self, steps: Array) -> Array:
        """For each row, the sum of a value at each knot over its time at risk."""
        return steps.cumsum()[self.exits]

    def against_residuals(self, function: Array, index: Array, baseline: Array) -> Array:
        """For each row, the integral against dM of a function given at the knots."""
        expected = self.up_to_exit(function * baseline)
        expected += index * self.up_to_exit(function * self.widths)
        return self.status * function[self.exits] - expected


class AdditiveHazards:
    """A `Regression`. The baseline absorbs the first function, a constant, whose slope stays 0."""

    def __init__(self, sample: Sample, functions: Array, risk: RiskSets, basis: Array) -> None:
        self._sample, self._functions, self.risk = sample, functions, risk
        # Each function's values make way for its means, so that no second table is held.
        values, n_knots = sample.combine(functions), len(risk.knots) - 1
        at_events = values @ (risk.shares * risk.status)
        events, exposure = risk.jumps * risk.at_risk, np.sqrt(risk.at_risk * risk.widths)
        for position, row in enumerate(values):
            means = risk.means(row)
            at_events[position] -= means @ events
            row[:n_knots] = (means * exposure)[1:]
        self.information = weighted_gram(sample, functions, risk.time)
        self.information -= values[:, :n_knots] @ values[:, :n_knots].T
        del values, row
        self.information[0], self.information[:, 0], at_events[0] = 0.0, 0.0, 0.0
        self.information[0, 0] = risk.shares @ risk.time
        square = basis.T @ self.information @ basis
        if np.linalg.eigvalsh(square)[0] < 1e-12 * square[0, 0]:
            raise EstimationError(
                "The additive hazards have no unique solution: some combination of the terms "
                "varies only among rows whose time is zero. Merge such levels, or drop their rows."
            )
        self.params = np.linalg.solve(square, basis.T @ at_events)
        self.score = at_events - self.information @ basis @ self.params
        self.index = sample.combine(functions @ basis @ self.params)

    def scores(self, direction: Array) -> RowFunction:
        risk, baseline = self.risk, self.risk.baseline(self.index)
        residual = risk.against_residuals(np.ones(len(risk.knots)), self.index, baseline)
        values = self._sample.combine(self._functions[:, 1:] @ direction[1:])
        for row in values:
            row[:] = row * residual - risk.against_residuals(risk.means(row), self.index, baseline)
        return lambda rows: values[:, rows.where]
