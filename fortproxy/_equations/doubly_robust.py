"""Outcome regression, inverse probability weighting and their doubly robust combination."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod import families

from fortproxy._design.adjustment import AdjustmentDesign
from fortproxy._design.terms import INTERCEPT, TermTable, values_of
from fortproxy._equations.effects import Effect
from fortproxy._equations.glm import GLMScores
from fortproxy._equations.proximal import OUTCOME, ROBUST, WEIGHTED
from fortproxy._equations.stack import Equations
from fortproxy._exceptions import EstimationError
from fortproxy._linalg.sample import RowFunction, Sample
from fortproxy._linalg.span import Span
from fortproxy._typing import Array, Selection


class MeanEffect(Effect):
    """An effect with row scores `values`, and the derivatives `gradients` in earlier blocks."""

    def __init__(
        self, name: str, estimate: float, values: Array, gradients: dict[str, Array]
    ) -> None:
        self.name, self.params = name, np.array([estimate])
        self._values, self._gradients = values, gradients

    def upstream(self, direction: Array) -> dict[str, Array]:
        return {name: gradient[:, None] * direction for name, gradient in self._gradients.items()}

    def scores(self, direction: Array) -> RowFunction:
        return lambda rows: direction.T * self._values[rows.where]


@dataclass
class AdjustmentSystem:
    """Both regressions and the three effects on some rows, each solved when first needed."""

    design: AdjustmentDesign
    family: Any
    rows: Selection

    def __post_init__(self) -> None:
        design = self.design
        terms = [INTERCEPT, *design.covariates, (design.treatment,)]
        self.table = TermTable(
            terms + design.outcome_model + design.propensity_model, len(design.weights), self.rows
        )
        self.sample = Sample(self.table, np.asarray(design.weights[self.rows]), len(terms) - 1)
        self._outcome = design.outcome.values[self.rows]
        self._treated = design.treatment.values[self.rows]
        if self.sample.rank_of_first(len(terms)) == self.sample.n_controls:
            raise EstimationError(
                f"The treatment {design.treatment.name!r} is constant or collinear with the "
                "covariates. Remove the covariate that determines it."
            )

    @cached_property
    def regression(self) -> GLMScores:
        span = Span(self.sample, self.table.positions(self.design.outcome_model), 0)
        return GLMScores("outcome model", self.sample, span, self._outcome, self.family)

    @cached_property
    def propensity(self) -> GLMScores:
        span = Span(self.sample, self.table.positions(self.design.propensity_model), 0)
        return GLMScores("propensity model", self.sample, span, self._treated, families.Binomial())

    @cached_property
    def signed(self) -> Array:
        """2A - 1 over the probability of the treatment received."""
        return 1 / (self.propensity.mean - (1 - self._treated))

    @cached_property
    def normalised(self) -> Array:
        """The same, scaled to mean one in each arm, so that the outcome's origin cannot matter."""
        arms = self._treated.astype(int)
        return self.signed / np.abs(np.bincount(arms, self.signed * self.sample.shares))[arms]

    def blocks(self, kinds: list[str]) -> list[Equations]:
        """The blocks that these effects need, in order."""
        blocks: list[Equations] = []
        if kinds != [WEIGHTED]:
            blocks += [self.regression, self._outcome_effect()]
        if kinds != [OUTCOME]:
            blocks.append(self.propensity)
        if WEIGHTED in kinds:
            blocks.append(self._weighted_effect())
        if ROBUST in kinds:
            blocks.append(self._robust_effect(blocks[1].params[0]))
        return blocks

    def _in_arm(self, arm: int) -> Array:
        """The regression's basis with the treatment set."""
        span, size = self.regression.span, self.sample.n_rows
        terms = self.design.outcome_model
        raw = np.array([np.broadcast_to(values_of(t, self.rows, arm), size) for t in terms])
        basis = span.coefficients(np.eye(span.rank)).T @ raw[span.kept]
        lost = span.basis.T @ self.sample.coordinates(span.columns[span.dropped], 0)
        if np.abs(lost.T @ basis - raw[span.dropped]).max(initial=0) > 1e-6 * np.abs(raw).max():
            raise EstimationError(
                "outcome_model lets the effect differ at a covariate value seen in one arm only. "
                "Merge rare levels, or remove their interaction with the treatment."
            )
        return basis

    def _outcome_effect(self) -> MeanEffect:
        regression, shares = self.regression, self.sample.shares
        values: Any = 0.0
        gradient: Any = 0.0
        for arm, sign in enumerate((-1, 1)):
            basis = self._in_arm(arm)
            mean, slope = regression.predict(basis)
            values, gradient = values + sign * mean, gradient + sign * basis @ (slope * shares)
        return MeanEffect(OUTCOME, values @ shares, values, {regression.name: gradient})

    def _through_propensity(self, values: Array) -> dict[str, Array]:
        """The gradient of the mean of `values`, which are proportional to the weights."""
        model = self.propensity
        return {
            model.name: model.design @ (self.sample.shares * values * (model.mean - self._treated))
        }

    def _weighted_effect(self) -> MeanEffect:
        arms = self._treated.astype(int)
        means = np.bincount(arms, np.abs(self.normalised) * self._outcome * self.sample.shares)
        estimate, values = means[1] - means[0], self.normalised * (self._outcome - means[arms])
        return MeanEffect(WEIGHTED, estimate, values, self._through_propensity(values))

    def _robust_effect(self, base: float) -> MeanEffect:
        regression, shares = self.regression, self.sample.shares
        mean, slope = regression.predict(regression.design)
        values = self.signed * (self._outcome - mean)
        gradients = {
            **self._through_propensity(values),
            OUTCOME: np.ones(1),
            regression.name: -regression.design @ (shares * self.signed * slope),
        }
        return MeanEffect(ROBUST, base + values @ shares, values, gradients)
