"""Measures of how far a fit can be trusted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fortproxy._design.terms import Term, label_of
from fortproxy._equations.doubly_robust import AdjustmentSystem
from fortproxy._equations.exponential import ExponentialWeights
from fortproxy._equations.proximal import OUTCOME, WEIGHTED, System
from fortproxy._inference.strength import FirstStage, Strength
from fortproxy._inference.wald import ChiSquareTest, quadratic_test
from fortproxy._linalg.clusters import Clusters
from fortproxy._linalg.factor import RANK_TOLERANCE
from fortproxy._linalg.sample import Chunk, Sample
from fortproxy._typing import Array

IMBALANCE_LEVEL = 0.01


@dataclass(repr=False)
class Diagnostics:
    """What a fit says of its own reliability. Printing it gives the same in plain words.

    An attribute is None where it does not apply to the model or to the estimators fitted.

    Attributes
    ----------
    outcome_strength, treatment_strength : Strength
        How well each bridge is identified.
    overidentification : ChiSquareTest
        Hansen's J test of the outcome bridge; None if it is just identified.
    balance : DataFrame
        For each outcome proxy and covariate, the difference between the arms `before` and
        `after` weighting, in standard deviations.
    imbalance : ChiSquareTest
        The balance equations against their sampling noise; zero if they hold exactly.
    max_weight : float
        The largest absolute weight.
    negative_weights : float
        The share of rows with a negative weight, which the linear link allows.
    effective_sample_size : float
        Kish's measure for the weights, sampling weights included.
    penalty : float
        The exponential bridge's lambda.
    iterations : int
        The Newton steps in which the exponential bridge converged.
    projection_sweeps : int
        The sweeps of an alternating projection.
    projection_change : float
        The largest relative change in its last sweep.
    converged : bool
        False if an alternating projection ran out of sweeps. Other solvers raise an error.
    """

    outcome_strength: Strength | None = None
    treatment_strength: Strength | None = None
    overidentification: ChiSquareTest | None = None
    balance: pd.DataFrame | None = None
    imbalance: ChiSquareTest | None = None
    max_weight: float | None = None
    negative_weights: float | None = None
    effective_sample_size: float | None = None
    penalty: float | None = None
    iterations: int | None = None
    projection_sweeps: int | None = None
    projection_change: float | None = None
    converged: bool = True

    @property
    def weak(self) -> bool:
        """Whether a bridge that the estimates use is weakly identified."""
        return any(strength.weak for strength in self._strengths().values())

    @property
    def strength(self) -> float:
        """The smallest first-stage F statistic of either bridge; NaN without proxies."""
        statistics = [strength.statistic for strength in self._strengths().values()]
        return float(np.min(statistics)) if statistics else np.nan

    @property
    def imbalanced(self) -> bool:
        """Whether `imbalance` rejects at the 1% level."""
        return self.imbalance is not None and self.imbalance.pvalue < IMBALANCE_LEVEL

    def _strengths(self) -> dict[str, Strength]:
        both = {
            "outcome bridge": self.outcome_strength,
            "treatment bridge": self.treatment_strength,
        }
        return {name: strength for name, strength in both.items() if strength is not None}

    def _sentences(self) -> list[str]:
        lines = [
            f"The {name} is {'WEAKLY' if s.weak else 'well'} identified: Cragg-Donald F = "
            f"{s.cragg_donald:.1f}, robust F = {s.kleibergen_paap:.1f}, F after curvature = "
            f"{s.after_curvature:.1f}; each should reach {s.threshold:.0f} with "
            f"{s.n_instruments} instrument(s)."
            for name, s in self._strengths().items()
            if s.n_endogenous
        ]
        if (test := self.overidentification) is not None and not np.isnan(test.statistic):
            verdict = "does not reject the outcome bridge"
            if test.pvalue < 0.05:
                verdict = "REJECTS the model, so gamma, a proxy or the form of h or l is wrong"
            lines.append(f"Hansen's J {verdict}: {test}.")
        if self.balance is not None and len(self.balance):
            before, after = self.balance.abs().max()
            lines.append(
                f"The largest difference between the arms is {before:.2f} SD before weighting and "
                f"{after:.2f} after."
            )
        if self.imbalance is not None and self.imbalance.statistic > 0:
            size = "MORE than" if self.imbalanced else "within"
            lines.append(f"The imbalance left is {size} sampling noise: {self.imbalance}.")
        if self.max_weight is not None:
            negative = (
                f", {self.negative_weights:.1%} are negative" if self.negative_weights else ""
            )
            lines.append(
                f"The largest weight is {self.max_weight:.1f}{negative}, and the effective sample "
                f"size is {self.effective_sample_size:,.0f}."
            )
        if self.penalty is not None:
            lines.append(
                f"The treatment bridge converged in {self.iterations} steps, with penalty "
                f"{self.penalty:.3g}."
            )
        if self.projection_sweeps is not None:
            lines.append(
                f"The projection {'converged' if self.converged else 'did NOT converge'} in "
                f"{self.projection_sweeps} sweeps (last change {self.projection_change:.0e})."
            )
        return lines

    def __repr__(self) -> str:
        return "\n".join(self._sentences())


def diagnose_proximal(
    system: System, kinds: list[str], clusters: Clusters | None
) -> tuple[Diagnostics, Array | None]:
    """The diagnostics of a solved system, and its balancing weights if it has any."""
    report, balancing = Diagnostics(), None
    if kinds != [WEIGHTED]:
        report.outcome_strength, report.overidentification = FirstStage(
            system.outcome_terms, system.instruments
        ).test(system.layout.curvature, clusters, system.outcome_bridge.residual().on_columns())
    if kinds != [OUTCOME]:
        weights, layout, design = system.weights, system.layout, system.design
        spans = sorted([system.balance, system.signed_index], key=lambda span: span.rank)
        if isinstance(weights, ExponentialWeights):
            report.penalty, report.iterations = weights.penalty, weights.iterations
            spans = [system.treatment_and_proxies, system.signed_index]
        report.treatment_strength, _ = FirstStage(spans[0], spans[1]).test(
            layout.curvature, clusters
        )
        signed = system.sample.evaluate(weights.values(system.n_weight_controls))
        products = system.sample.mean_products(signed)
        shown = np.concatenate([layout.proxies, layout.covariates])
        report.balance = _balance_table(
            system.sample,
            layout.treatment,
            shown,
            products[shown],
            design.proxies + design.covariates,
        )
        report.imbalance = _imbalance(system, signed, products, clusters)
        balancing = signed * design.sign.values
        _describe_weights(report, balancing, system.sample.shares)
    if system.mapping is not None:
        mapped = system.mapping.report
        report.projection_sweeps, report.projection_change = mapped.iterations, mapped.change
        report.converged = mapped.converged
    return report, balancing


def diagnose_adjustment(system: AdjustmentSystem) -> Diagnostics:
    """Balance and weights under a fitted propensity."""
    report, sample, design = Diagnostics(), system.sample, system.design
    shown = system.table.positions(design.covariates)
    (treatment,) = system.table.positions([(design.treatment,)])
    products = sample.mean_products(system.normalised)[shown]
    report.balance = _balance_table(sample, treatment, shown, products, design.covariates)
    _describe_weights(report, np.abs(system.signed), sample.shares)
    return report


def _balance_table(
    sample: Sample, treatment: int, columns: Array, weighted: Array, terms: list[Term]
) -> pd.DataFrame:
    centred, arm = sample.coordinates(columns, 1), sample.triangle[1:, treatment]
    spread = np.linalg.norm(centred, axis=0)
    varies = spread > RANK_TOLERANCE * sample.lengths[columns]
    differences = np.column_stack([arm @ centred / (arm @ arm), weighted])
    names = pd.Index([label_of(term) for term in terms], dtype=object)
    return pd.DataFrame(
        differences[varies] / spread[varies, None], names[varies], ["before", "after"]
    )


def _imbalance(
    system: System, signed: Array, products: Array, clusters: Clusters | None
) -> ChiSquareTest:
    """Conservative, since fitting q can only shrink the imbalance that the true q would leave."""
    functions, rank = system.balance.on_columns(), system.balance.rank
    gaps = products @ functions - system.target.value
    if np.linalg.norm(gaps) < 1e-7 * np.linalg.norm(system.target.value):
        return ChiSquareTest(0.0, rank)
    contrasts = system.target.scores(np.eye(rank))
    means = (gaps + system.target.value)[:, None]

    def moments(rows: Chunk) -> Array:
        return rows.combine(functions) * signed[rows.where] - contrasts(rows) - means

    return quadratic_test(gaps, system.sample.covariances(moments, clusters))


def _describe_weights(report: Diagnostics, weights: Array, shares: Array) -> None:
    report.max_weight = float(np.abs(weights).max())
    report.negative_weights = float((weights < -1e-9).mean())
    total = weights * shares
    report.effective_sample_size = float(total.sum() ** 2 / (total @ total))
