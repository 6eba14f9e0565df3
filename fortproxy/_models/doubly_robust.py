"""The benchmark that assumes no hidden confounding."""

from typing import Any

import numpy as np
from statsmodels.genmod import families

from fortproxy._design.adjustment import AdjustmentDesign
from fortproxy._design.dataset import Request
from fortproxy._design.factors import caller_namespace
from fortproxy._equations.doubly_robust import AdjustmentSystem
from fortproxy._equations.glm import GLMScores
from fortproxy._equations.proximal import OUTCOME, estimates
from fortproxy._equations.stack import Stack
from fortproxy._inference.bootstrap import Refit, RefitAdjustment
from fortproxy._inference.diagnostics import Diagnostics, diagnose_adjustment
from fortproxy._linalg.clusters import Clusters
from fortproxy._models.base import Model, dropped_note
from fortproxy._models.options import FitOptions
from fortproxy._results.record import Record
from fortproxy._typing import Formula


class DoublyRobust(Model):
    """Adjustment for measured covariates alone, with statsmodels GLMs.

    The estimators are outcome regression (`OR`), inverse probability weighting with weights that
    sum to one in each arm (`IPW`), and augmented weighting (`DR`), the headline. Build a model
    with `from_formula`.
    """

    _estimators = ("OR", "IPW", "DR")
    _name = "DoublyRobust"

    def __init__(self, request: Request, family: Any = None) -> None:
        self._family = families.Gaussian() if family is None else family
        super().__init__(request)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        covariates: Formula | None = None,
        treated: Any = None,
        weights: Any = None,
        missing: str = "drop",
        outcome_model: Formula | None = None,
        propensity_model: Formula | None = None,
        family: Any = None,
    ) -> "DoublyRobust":
        """Check the data and the formulas, and build a model.

        Parameters
        ----------
        formula, data, covariates, treated, weights, missing
            As for `FortifiedProximal.from_formula`.
        outcome_model : str or list of str, optional
            The terms of the outcome regression; by default the treatment and the covariates.
        propensity_model : str or list of str, optional
            The terms of the logistic regression of the treatment; by default the covariates.
        family : statsmodels family, optional
            Of the outcome regression, such as ``sm.families.Binomial()``; by default Gaussian.
            The effect is a difference of means in any case.

        Returns
        -------
        DoublyRobust
        """
        if not (family is None or isinstance(family, families.Family)):
            raise ValueError(
                f"family must be an instance such as sm.families.Binomial(); got {family!r}."
            )
        working = {"outcome_model": outcome_model, "propensity_model": propensity_model}
        roles, namespace = {"covariates": covariates}, caller_namespace(1)
        request = Request.parse(formula, data, roles, working, namespace, treated, weights, missing)
        return cls(request, family)

    def _prepare(self) -> None:
        self._design = AdjustmentDesign.build(self._dataset)
        outcome = self._design.outcome
        unbounded = isinstance(self._family, families.Gaussian)
        top = 1 if isinstance(self._family, families.Binomial) else np.inf
        if not unbounded and not 0 <= outcome.values.min() <= outcome.values.max() <= top:
            raise ValueError(
                f"The outcome {outcome.name!r} must lie from 0 to {top} under the "
                f"{type(self._family).__name__} family."
            )
        self._system = AdjustmentSystem(self._design, self._family, slice(None))

    def _solve(self, options: FitOptions, clusters: Clusters | None) -> Record:
        system, weighted = self._system, options.kinds != [OUTCOME]
        blocks = system.blocks(options.kinds)
        record = self._record(
            options,
            estimates(blocks, options.kinds),
            Stack(system.sample, blocks).influence_of(options.kinds),
            clusters,
            diagnose_adjustment(system) if weighted else Diagnostics(),
            {"family": type(self._family).__name__},
        )
        assert record.rows is not None
        record.rows.balancing_weights = np.abs(system.signed) if weighted else None
        for model in (block for block in blocks if isinstance(block, GLMScores)):
            terms = getattr(self._design, model.name.replace(" ", "_"))
            record.notes += dropped_note(f"the {model.name}", terms, model.span.dropped)
            if count := int(model.certain.sum()):
                record.alerts["separation"] = (
                    f"Separation in the {model.name}: {count} row(s) have a fitted probability of "
                    "0 or 1. Merge rare levels, or drop those rows. No weight was clipped."
                )
        return record

    def _refit(self, record: Record) -> Refit:
        return RefitAdjustment(self._design, self._family, record.kinds)
