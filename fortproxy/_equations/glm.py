"""A generalised linear model, solved by Newton's method, as a block of the stack.

With index eta = params'x + offset, mean mu(eta) and variance function V, the equations are
E[x (y - mu) mu' / V(mu)] = 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from fortproxy._exceptions import EstimationError
from fortproxy._linalg.sample import RowFunction, Sample
from fortproxy._linalg.span import Span
from fortproxy._typing import Array

_CERTAIN = 1e-8
_TOLERANCE = 1e-13
_ROUNDING = 1e-14
_MAX_STEPS = 200
_MAX_HALVINGS = 60
_CANONICAL = {
    (families.Gaussian, links.Identity),
    (families.Binomial, links.Logit),
    (families.Poisson, links.Log),
}


@dataclass
class GLMRows:
    """What a GLM says of each row at a given index."""

    family: Any
    response: Array
    index: Array

    @cached_property
    def mean(self) -> Array:
        with np.errstate(all="ignore"):
            return self.family.link.inverse(self.index)

    @cached_property
    def slope(self) -> Array:
        """The derivative of the mean in the index."""
        if isinstance(self.family.link, links.Log):
            return self.mean
        if type(self.family.link) is links.Logit:
            return self.mean * (1 - self.mean)
        with np.errstate(all="ignore"):
            return self.family.link.inverse_deriv(self.index)

    @cached_property
    def error(self) -> Array:
        """The score in the index, (y - mu) mu' / V."""
        return (self.response - self.mean) * self._slope_over_variance

    @cached_property
    def information(self) -> Array:
        """The expectation of `curvature`, mu'^2 / V."""
        return self.slope * self._slope_over_variance

    @cached_property
    def curvature(self) -> Array:
        """Minus the derivative of `error` in the index."""
        if self._is_canonical:
            return self.information
        link, variance = self.family.link, self.family.variance
        with np.errstate(all="ignore"):
            # statsmodels' second derivative of the log link is wrong for means under 1e-16.
            second = self.mean if isinstance(link, links.Log) else link.inverse_deriv2(self.index)
            change = (second - self.information * variance.deriv(self.mean)) / variance(self.mean)
        return self.information - (self.response - self.mean) * change

    @property
    def certain(self) -> Array:
        """The rows whose fitted probability is 0 or 1."""
        if not isinstance(self.family, families.Binomial):
            return np.zeros(len(self.response), dtype=bool)
        return np.minimum(self.mean, 1 - self.mean) < _CERTAIN

    def deviance(self, shares: Array) -> float:
        """The weighted mean deviance."""
        if self._is_canonical and isinstance(self.family, families.Binomial):
            # Up to a constant for fractional responses. statsmodels' is capped in the tails.
            return 2 * shares @ (np.logaddexp(0, self.index) - self.response * self.index)
        return self.family.deviance(self.response, self.mean, var_weights=shares)

    @property
    def _is_canonical(self) -> bool:
        return (type(self.family), type(self.family.link)) in _CANONICAL

    @cached_property
    def _slope_over_variance(self) -> Any:
        return 1.0 if self._is_canonical else self.slope / self.family.variance(self.mean)


@dataclass
class GLMSolution:
    """`diverging` marks separated rows: their index still moved when the deviance had settled."""

    params: Array
    rows: GLMRows
    diverging: Array


def solve_glm(
    name: str,
    design: Array,
    response: Array,
    shares: Array,
    family: Any,
    offset: Array | None = None,
    start: Array | None = None,
) -> GLMSolution:
    """Fit a GLM on a well-conditioned design (terms, rows), with weights that sum to one.

    It stops after a step that promises a negligible share of the deviance, or no more than the
    index's rounding error. Neither rule depends on the units of the response or of the terms.
    """

    def at(params: Array) -> GLMRows:
        return GLMRows(family, response, params @ design + (0.0 if offset is None else offset))

    logarithmic = isinstance(family.link, links.Log | links.Logit)
    with np.errstate(all="ignore"):
        params = _start(name, design, response, shares, family, offset) if start is None else start
        rows = at(params)
        deviance = rows.deviance(shares)
        for _ in range(_MAX_STEPS):
            score = design @ (shares * rows.error)
            step = _newton_step(design, shares, rows, score)
            size = shares @ (rows.information * (rows.index**2 + logarithmic))
            settled = step @ score <= _TOLERANCE * abs(deviance) + _ROUNDING**2 * size
            ceiling = deviance + _TOLERANCE * abs(deviance) + _ROUNDING * size
            for _ in range(_MAX_HALVINGS):
                moved = at(params + step)
                if (deviance := moved.deviance(shares)) <= ceiling:
                    break
                step = step / 2
            else:
                break
            params, rows = params + step, moved
            if rows.certain.all():
                raise EstimationError(
                    f"Perfect separation in the {name}: its terms predict every row's response. "
                    "Remove the covariates that determine it."
                )
            if settled:
                return GLMSolution(params, rows, logarithmic & (np.abs(step @ design) > 0.05))
    raise EstimationError(f"The {name} did not converge. Simplify it.")


def _start(
    name: str, design: Array, response: Array, shares: Array, family: Any, offset: Array | None
) -> Array:
    """The parameters that come nearest to giving every row the mean response."""
    mean, link = response @ shares, family.link
    if isinstance(link, links.Log):
        level = np.log(mean if mean > 0 else np.abs(response) @ shares)
        if offset is not None:
            level -= offset.max() + np.log(shares @ np.exp(offset - offset.max()))
    else:
        level = link(np.array([mean]))[0] - (0.0 if offset is None else offset @ shares)
    if not np.isfinite(level):
        raise EstimationError(f"The {name} could not be fitted: its response averages {mean:g}.")
    return level * np.linalg.lstsq(_gram(design, shares), design @ shares, rcond=None)[0]


def _newton_step(design: Array, shares: Array, rows: GLMRows, score: Array) -> Array:
    """Newton's step where the deviance is convex, and else that of Fisher scoring."""
    for weights in (rows.curvature, rows.information):
        hessian = _gram(design, shares * weights)
        _, step, failure = lapack.dposv(hessian, score)
        if not failure and np.isfinite(step).all():
            return step
    if not (np.isfinite(hessian).all() and np.isfinite(score).all()):
        return np.full(len(score), np.nan)
    return np.linalg.lstsq(hessian, score, rcond=None)[0]


def _gram(design: Array, weights: Array) -> Array:
    if weights.min() < 0:
        return (design * weights) @ design.T
    scaled = design * np.sqrt(weights)  # a symmetric product takes half the time
    return scaled @ scaled.T


class GLMScores:
    """The score equations of a GLM of any statsmodels family, on an orthonormal basis of terms."""

    needs = ()

    def __init__(
        self,
        name: str,
        sample: Sample,
        span: Span,
        response: Array,
        family: Any,
        offset: Array | None = None,
    ) -> None:
        self.name, self.span, self.family = name, span, family
        self.design, self._shares = sample.combine(span.on_columns()), sample.shares
        solution = solve_glm(name, self.design, response, sample.shares, family, offset)
        self.params, self.rows, self.diverging = solution.params, solution.rows, solution.diverging
        self.mean, self.certain = self.rows.mean, self.rows.certain
        if isinstance(family, families.Binomial):
            self.certain |= self.diverging

    def predict(self, design: Array, offset: Array | float = 0.0) -> tuple[Array, Array]:
        """The mean on a design, and its derivative in the index."""
        rows = GLMRows(self.family, self.rows.response, self.params @ design + offset)
        return rows.mean, rows.slope

    def jacobian(self) -> Array:
        return -_gram(self.design, self._shares * self.rows.curvature)

    def upstream(self, direction: Array) -> dict[Any, Array]:
        return {}

    def scores(self, direction: Array) -> RowFunction:
        error = self.rows.error
        return lambda rows: direction.T @ self.design[:, rows.where] * error[rows.where]
