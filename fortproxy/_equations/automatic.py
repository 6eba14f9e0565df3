"""The automatic basis of a doubly robust fit: curves and products that join both regressions."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fortproxy._design.dictionary import Dictionary
from fortproxy._design.terms import Term, distinct
from fortproxy._equations.doubly_robust import Regressions
from fortproxy._exceptions import EstimationError
from fortproxy._linalg.clusters import Clusters
from fortproxy._typing import Array
from fortproxy.projections._choice import OUTCOME, TREATMENT, Choice
from fortproxy.projections._screened import Screened
from fortproxy.projections._selection import MAX_ROUNDS, Search

_EXACT_FIT = 1e-7


def with_terms(models: Regressions, terms: list[Term]) -> Regressions:
    """The regressions with these terms in both."""
    if not terms:
        return models
    design = replace(
        models.design,
        outcome_model=distinct(models.design.outcome_model, terms),
        propensity_model=distinct(models.design.propensity_model, terms),
    )
    return Regressions(design, models.family, models.rows)


class AdjustmentChooser:
    """Chooses terms by the scores of the outcome regression and of the propensity model."""

    def __init__(self, models: Regressions, clusters: Clusters | None) -> None:
        design = models.design
        screened = Screened(models.rows, np.asarray(design.weights[models.rows]), clusters)
        screened = self._screened = screened.thinned(design.outcome, design.covariates, {})
        if screened.rows is not models.rows:
            models = Regressions(design, models.family, screened.rows)
        self._models = models
        self._dictionary = Dictionary(design.covariates, [], 0, screened.rows, screened.shares)

    def first_pass(self) -> Choice:
        """One step, among the blocks that could move the estimate."""
        search = self._search(self._screened.bar_without_outcome)
        if OUTCOME in (residuals := _residuals(self._models, search)):
            search.step(residuals)
        return self._choice(search, True)

    def in_full(self) -> Choice:
        """Select, refit and repeat."""
        search = self._search(1.0)
        for _ in range(MAX_ROUNDS):
            if not search.step(_residuals(with_terms(self._models, search.terms), search)):
                return self._choice(search, not search.full)
        return self._choice(search, False)

    def _search(self, alone: float) -> Search:
        return Search(self._dictionary, self._models.sample, self._screened.clusters, alone=alone)

    def _choice(self, search: Search, complete: bool) -> Choice:
        return Choice(
            search.terms, search.reasons, search.bearings, self._screened.n_kept, complete
        )


def _residuals(models: Regressions, search: Search) -> dict[str, Array]:
    """The scores of each regression that can be fitted, and that leaves more than rounding."""
    found = {}
    for name, attribute in ((OUTCOME, "regression"), (TREATMENT, "propensity")):
        with suppress(EstimationError):
            rows = getattr(models, attribute).rows
            if np.std(rows.response - rows.mean) > _EXACT_FIT * np.std(rows.response):
                found[name] = search.residualise(rows.error[None])[0]
    return found
