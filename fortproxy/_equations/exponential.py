"""The treatment bridge q = 1 + exp(index), by penalised GMM."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from fortproxy._equations.contrast import MeanContrast
from fortproxy._equations.penalty import Penalty
from fortproxy._equations.stack import Equations
from fortproxy._exceptions import EstimationError
from fortproxy._linalg.sample import Chunk, RowFunction, Sample
from fortproxy._linalg.span import Combination, Span
from fortproxy._typing import Array

_TOLERANCE = 1e-18
_NEAR = 1e-9
_MAX_DAMPINGS = 60


@dataclass
class _Point:
    """The bridge at one value of its coefficients. The derivatives are filled in on demand."""

    theta: Array
    exponential: Array
    value: Array
    jacobian: Any = None
    curvature: Any = None


class ExponentialWeights:
    """Minimise ``n |m|^2 + lambda mean(q^2) + mean(index^2)`` by damped Newton steps from zero.

    m is the imbalance of an orthonormal basis of the balance functions. No term depends on the
    units or the coding of a variable, and neither do the steps, so the minimum found does not.
    The block's equations are the gradient of that objective over 2n.

    `subtract` is given under a change of measure: see `MeasureMapping.exponential`.
    """

    name = "treatment bridge"

    def __init__(
        self,
        sample: Sample,
        span: Span,
        sign: Array,
        balance: Span,
        target: MeanContrast,
        penalty: Penalty | float,
        max_iter: int,
        subtract: Callable[[Any, Array, int], Any] | None = None,
    ) -> None:
        self.span, self._sample, self._sign = span, sample, sign
        self._balance, self._target, self._subtract = balance, target, subtract
        self._rule = penalty if isinstance(penalty, Penalty) else None
        self.penalty = float(penalty.params[0]) if isinstance(penalty, Penalty) else penalty
        self._index = sample.combine(span.on_columns())
        self._functions = sample.combine(balance.on_columns()) * sample.shares
        with np.errstate(over="ignore", invalid="ignore"):
            self._point, self.iterations = self._minimise(max_iter)
        self.params, self.signed = self._point.theta, self._point.value

    @property
    def blocks(self) -> list[Equations]:
        return [self] if self._rule is None else [self._rule, self]

    def _at(self, theta: Array, order: int, nudged: Any = None) -> _Point:
        exponential = np.exp(theta @ self._index)
        point = _Point(theta, exponential, self._sign * (1 + exponential))
        if order:
            point.jacobian = self._index * (self._sign * exponential)
        if self._subtract is not None:
            ratio, mean, *derivatives = self._subtract(nudged, self.span.coefficients(theta), order)
            point.value = ratio * (point.value - mean)
            if order:
                to_terms = self.span.coefficients(np.eye(len(theta)))
                point.jacobian = ratio * (point.jacobian - to_terms.T @ derivatives[0])
                point.curvature = ratio, lambda w: to_terms.T @ derivatives[1](w) @ to_terms
        return point

    def _imbalance(self, point: _Point) -> Array:
        return self._functions @ point.value - self._target.value

    def _objective(self, point: _Point) -> float:
        imbalance, q = self._imbalance(point), 1 + point.exponential
        penalty = self.penalty * (q * q) @ self._sample.shares + point.theta @ point.theta
        return 0.5 * (imbalance @ imbalance + penalty / self._sample.n_rows)

    def _derivatives(self, point: _Point) -> tuple[Array, Array]:
        """Gradient and Hessian of the objective."""
        n_rows, exponential = self._sample.n_rows, point.exponential
        imbalance, slopes = self._imbalance(point), self._functions @ point.jacobian.T
        penalty_slope = self.penalty / n_rows * self._sample.shares * exponential
        gradient = slopes.T @ imbalance + self._index @ (penalty_slope * (1 + exponential))
        hessian = slopes.T @ slopes + np.eye(len(gradient)) / n_rows
        misfit = imbalance @ self._functions
        if point.curvature is not None:
            ratio, subtracted = point.curvature
            misfit = misfit * ratio
            hessian -= subtracted(misfit)
        second_derivative = misfit * self._sign * exponential + penalty_slope * (
            1 + 2 * exponential
        )
        return gradient + point.theta / n_rows, hessian + (
            self._index * second_derivative
        ) @ self._index.T

    def _minimise(self, max_iter: int) -> tuple[_Point, int]:
        theta, damping = np.zeros(self.span.rank), 0.0
        identity = np.eye(len(theta))
        for iteration in range(max_iter + 1):
            point = self._at(theta, order=1)
            value = self._objective(point)
            gradient, self._hessian = self._derivatives(point)
            _, step, failed = lapack.dposv(self._hessian, gradient)
            gain = np.inf if failed else gradient @ step
            if gain <= _TOLERANCE * value:
                return point, iteration
            if gain <= _NEAR * value:  # the objective's rounding error would hide this descent
                theta = theta - step
                continue
            for _ in range(_MAX_DAMPINGS):
                _, step, failed = lapack.dposv(self._hessian + damping * identity, gradient)
                if not failed and self._objective(self._at(theta - step, order=0)) < value:
                    theta, damping = theta - step, damping / 8
                    break
                damping = max(4 * damping, 1e-3 * float(np.linalg.norm(gradient)))
            else:
                break
        raise EstimationError(
            f"The exponential treatment bridge did not converge in {iteration} iterations. Raise "
            "max_iter or penalty, or use link='linear'."
        )

    def jacobian(self) -> Array:
        return self._hessian

    def upstream(self, direction: Array) -> dict[str, Array]:
        if self._rule is None:
            return {}
        exponential, sample = self._point.exponential, self._sample
        slope = self._index @ (sample.shares * exponential * (1 + exponential)) / sample.n_rows
        return {self._rule.name: (slope @ direction)[None]}

    def scores(self, direction: Array) -> RowFunction:
        sample, point, balance = self._sample, self._point, self._balance
        movement = direction.T @ point.jacobian
        slopes = self._functions @ movement.T
        misfit, in_balance = balance.on_columns(self._imbalance(point)), balance.on_columns(slopes)
        explained = sample.regress(movement, balance.n_controls) + in_balance
        weights, target = self.values(balance.n_controls), self._target.scores(slopes)
        penalty_slope = (
            self.penalty * point.exponential * (1 + point.exponential) + self.params @ self._index
        )

        def scores(rows: Chunk) -> Array:
            moved = movement[:, rows.where]
            if rows.nudged is not None:
                moved = direction.T @ self._at(self.params, 1, rows.nudged).jacobian
            return (
                (moved - rows.combine(explained)) * rows.combine(misfit)
                + rows.combine(in_balance) * weights(rows)
                - target(rows)
                + direction.T
                @ self._index[:, rows.where]
                * (penalty_slope[rows.where] / sample.n_rows)
            )

        return scores

    def gradient(self, other: Combination) -> Array:
        return self._point.jacobian @ (
            self._sample.combine(other.on_columns()) * self._sample.shares
        )

    def mean_times(self, other: Combination) -> Array:
        return self._sample.mean_products(self.signed) @ other.on_columns()

    def values(self, n_controls: int) -> RowFunction:
        explained = self._sample.regress(self.signed, n_controls)

        def values(rows: Chunk) -> Array:
            signed = (
                self.signed if rows.nudged is None else self._at(self.params, 0, rows.nudged).value
            )
            return signed[rows.where] - rows.combine(explained)

        return values
