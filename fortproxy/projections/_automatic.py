"""The automatic basis of a proximal model: which residuals choose it, and where its terms go."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fortproxy._design.dictionary import Dictionary
from fortproxy._design.main_effects import by_level
from fortproxy._design.proximal import ProximalDesign
from fortproxy._design.terms import INTERCEPT, Term, TermTable, crossed, distinct
from fortproxy._linalg.sample import Sample
from fortproxy._linalg.span import Combination, Span
from fortproxy._typing import Array
from fortproxy.projections._base import FittedProjection, ProjectionReport, Training
from fortproxy.projections._selection import MAX_ROUNDS, Screened, Search

OUTCOME, TREATMENT, EFFECT = "the outcome", "the treatment", "the effect"
_EXACT_FIT = 1e-7


@dataclass(frozen=True)
class Choice:
    """What the data called for.

    `terms` lie in S_gamma, and `modifiers` are those of them with which the effect varies.
    `reasons` maps each block's name to what it predicts. `sample` is the one that was given to
    `choose`, with `terms` among its controls, if the choice was made on it.
    """

    terms: list[Term]
    modifiers: list[Term]
    reasons: dict[str, str]
    n_rows: int
    complete: bool = True
    sample: Sample | None = None

    def report(self, n_rows: int) -> ProjectionReport:
        """For a fit with `n_rows` rows."""
        found = ", ".join(self.reasons) or "no curve or product"
        note = f"The automatic basis added {found}"
        note += f", judging by {self.n_rows:,} of the rows" if self.n_rows < n_rows else ""
        note += "." if self.complete else ", and stopped at its limit of terms."
        note += " A bootstrap keeps this choice, and does not select again."
        chosen = pd.DataFrame({"term": list(self.reasons), "predicts": list(self.reasons.values())})
        details: dict[str, Any] = {"terms": list(self.reasons), "chosen": chosen.astype(object)}
        return ProjectionReport(notes=[note], details=details)


def fit_automatic(
    design: ProximalDesign, training: Training, max_order: int | None = None
) -> FittedProjection:
    """Least squares on the design's basis and on what the data call for."""
    choice = choose(design, training, max_order)
    enriched = enrich(design, choice.terms, choice.modifiers)
    fitted = FittedProjection(enriched, training, enriched.basis)
    fitted.report = choice.report(int((training.weights > 0).sum()))
    return fitted


def enrich(design: ProximalDesign, terms: list[Term], modifiers: list[Term]) -> ProximalDesign:
    """Add terms to the basis, and let the weights balance the treatment times each modifier."""
    if not terms:
        return design
    by_arm = crossed([(design.treatment,)], modifiers)
    index = design.signed(by_arm if design.link == "linear" else modifiers)
    return replace(
        design,
        basis=distinct(design.basis, terms),
        residual=distinct(design.residual, terms),
        balance=distinct(design.balance, by_arm),
        index=distinct(design.index, index),
    )


def choose(
    design: ProximalDesign,
    training: Training,
    max_order: int | None = None,
    sample: Sample | None = None,
) -> Choice:
    """Select, refit and repeat. `sample` may be a fit's table, with the basis as controls."""
    screened = Screened(training.rows, training.weights, training.clusters)
    screened = screened.thinned(design.outcome, design.proxies + design.basis, design.absorbed)
    limit = design.max_invalid if max_order is None else min(max_order, design.max_invalid)
    dictionary = Dictionary(
        design.covariates, design.candidate_terms, limit, screened.rows, screened.shares
    )
    if not dictionary.variables:
        return Choice([], [], {}, int((training.weights > 0).sum()))
    pilot = _Pilot(design, screened)
    given = sample if screened.rows is training.rows else None
    search = Search(dictionary, given or pilot.tabulate(), screened.clusters)
    effects, modifiers, complete = None, [], False
    for _ in range(MAX_ROUNDS):
        residuals = pilot.residuals(search.sample)
        if search.step(residuals):
            continue
        complete = True
        if not (_effect_may_vary(design) and {OUTCOME, TREATMENT} <= set(residuals)):
            break
        # The mean of this product, given X, is the effect that the fit misses times var(A | X).
        missed = residuals[OUTCOME] * residuals[TREATMENT]
        if effects is None:
            covariates = _tabulate(design, [INTERCEPT, *design.covariates], [], screened)
            effects = Search(dictionary, covariates, screened.clusters, covariates_only=True)
        if not effects.step({EFFECT: effects.residualise(missed[None])[0]}):
            break
        modifiers, given = effects.terms, None
        pilot = _Pilot(enrich(design, search.terms + modifiers, modifiers), screened)
        search.sample = pilot.tabulate()
    reasons = search.reasons
    for name in effects.reasons if effects else ():
        reasons[f"{design.treatment.label}:{name}"] = EFFECT
    return Choice(
        distinct(search.terms, modifiers),
        modifiers,
        reasons,
        len(screened.weights),
        complete and not search.full,
        given and search.sample,
    )


def _effect_may_vary(design: ProximalDesign) -> bool:
    """Whether the working models let it vary with every covariate, as the default ones do."""
    by_arm = crossed([(design.treatment,)], design.covariates)
    index = design.signed(by_arm if design.link == "linear" else design.covariates)
    return bool(by_arm) and all(
        len(distinct(terms, more)) == len(terms)
        for terms, more in ((design.balance, by_arm), (design.index, index))
    )


def _tabulate(
    design: ProximalDesign, controls: list[Term], others: list[Term], screened: Screened
) -> Sample:
    table = TermTable(controls + others, design.n_rows, screened.rows)
    return design.sample(table, len(controls), screened.rows, screened.weights)


class _Pilot:
    """Two-stage least squares with the balance functions as h, whatever the link and estimand."""

    def __init__(self, design: ProximalDesign, screened: Screened) -> None:
        self._design, self._screened = design, screened
        self._wide = distinct(design.outcome_bridge, design.balance)
        own = [term for term in self._wide if not design.has_proxy(term)]
        self._narrow = distinct(design.outcome_bridge, own)
        index = design.signed(design.index) if design.link == "linear" else []
        self._instruments = distinct(own, design.instruments, index)

    def tabulate(self) -> Sample:
        design = self._design
        others = [*self._instruments, *self._wide, *design.proxies]
        others += [(design.treatment,), (design.outcome,)]
        return _tabulate(design, design.basis, others, self._screened)

    def residuals(self, sample: Sample) -> dict[str, Array]:
        """Y - h, A, each W and its fitted value, all less the controls.

        W itself is there because a weak fit can choose h so that a curve in W hides one in Y.
        """
        design, table, split = self._design, sample.table, sample.n_controls
        assert isinstance(table, TermTable)
        instruments = Span(sample, table.positions(self._instruments), split)
        bridge = Span(sample, table.positions(self._wide), split)
        if bridge.rank > instruments.rank:
            bridge = Span(sample, table.positions(self._narrow), split)
        outcome, treatment = (
            Combination.of(sample, table.positions([(atom,)])[0], split)
            for atom in (design.outcome, design.treatment)
        )
        first_stage = instruments.basis.T @ bridge.basis
        reduced = instruments.basis.T @ outcome.coordinates()
        theta = np.linalg.lstsq(first_stage, reduced, rcond=1e-9)[0]
        found = {OUTCOME: outcome.minus(bridge.combination(theta)), TREATMENT: treatment}
        for name, proxy in self._proxies(sample).items():
            found[f"{name}, fitted"] = instruments.combination(
                instruments.basis.T @ proxy.coordinates()
            )
            found[name] = proxy
        # What is fitted exactly leaves only rounding errors, which follow the columns.
        found = {
            name: each
            for name, each in found.items()
            if np.linalg.norm(each.coordinates())
            > _EXACT_FIT * np.linalg.norm(each.residualised(1).coordinates())
        }
        if not found:
            return {}
        values = sample.combine(np.column_stack([each.on_columns() for each in found.values()]))
        return dict(zip(found, values, strict=True))

    def _proxies(self, sample: Sample) -> dict[str, Combination]:
        """Each column of W. A factor has one for every level, whichever is the reference."""
        assert isinstance(sample.table, TermTable)
        columns = sample.table.positions(self._design.proxies)
        return {
            name: Combination(sample, columns, coefficients, sample.n_controls)
            for name, coefficients in by_level(self._design.proxies).items()
        }
