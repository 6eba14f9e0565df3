"""The object that `fit` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fortproxy._design.proximal import ProximalDesign
from fortproxy._exceptions import check_alpha, whole_number
from fortproxy._inference.anderson_rubin import robust_intervals, union_intervals
from fortproxy._linalg.clusters import Clusters
from fortproxy._results import plots
from fortproxy._results.base import ModelResults, Unavailable
from fortproxy._results.bridges import BridgeResults
from fortproxy._results.estimates import Estimates
from fortproxy._results.record import BridgeRecord
from fortproxy._results.sets import ConfidenceSet, UnionConfidenceSet
from fortproxy._results.subgroups import check_estimable, subgroup_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Results(ModelResults):
    """Estimates of an average effect, from `FortifiedProximal`, `Proximal` or `DoublyRobust`.

    `params` holds one entry for each estimator, and the last is the headline.
    """

    _models = ("FortifiedProximal", "Proximal", "DoublyRobust")

    @property
    def estimand(self) -> str:
        """One of "ATE", "ATT" and "ATC"."""
        return self._record.description.settings["estimand"]

    @property
    def ate(self) -> float:
        """The headline estimate of the average effect on everyone. See also `effect`."""
        self._require_ate()
        return self.effect

    @property
    def ate_se(self) -> float:
        """Its standard error."""
        self._require_ate()
        return self.effect_se

    @property
    def balancing_weights(self) -> pd.Series:
        """Each row's weight: q after projection, or one over the fitted propensity of its arm."""
        rows = self._rows("balancing_weights")
        if rows.balancing_weights is None:
            raise Unavailable("None of the estimators fitted uses weights.")
        return pd.Series(rows.balancing_weights, rows.frame.index[rows.keep], copy=True)

    @property
    def outcome_bridge(self) -> BridgeResults:
        """The fitted h."""
        return BridgeResults(self._bridge("outcome"), self._flags(), self._record.description)

    @property
    def treatment_bridge(self) -> BridgeResults:
        """The fitted q."""
        return BridgeResults(self._bridge("treatment"), self._flags(), self._record.description)

    def robust_conf_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """A confidence set for the average effect that is valid however weak the proxies are.

        It inverts a subvector Anderson-Rubin test with the model's instruments, robust to
        heteroskedasticity, weights and clusters. It uses a least-squares projection whichever the
        fit used, and assumes that the outcome bridge is right and that the projection's basis
        spans the residual function.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ConfidenceSet
        """
        check_alpha(alpha)
        return ConfidenceSet(robust_intervals(*self._design("robust_conf_set"), alpha), alpha)

    def union_conf_set(self, alpha: float = 0.05, max_subsets: int = 1000) -> UnionConfidenceSet:
        """A confidence set for the average effect that needs no non-linearity.

        Each subset of gamma candidates is taken as valid in turn, with the others as covariates,
        and gives an Anderson-Rubin set. One subset is valid, so their union covers the effect.
        It assumes the same of the working models as `robust_conf_set`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        max_subsets : int
            Refuse to start if there are more subsets than this.

        Returns
        -------
        UnionConfidenceSet
        """
        check_alpha(alpha)
        limit = whole_number(max_subsets, "max_subsets", 1)
        intervals, subsets = union_intervals(*self._design("union_conf_set"), alpha, limit)
        return UnionConfidenceSet(intervals, alpha, subsets)

    def subgroup_effects(self, by: Any) -> Estimates:
        """The average effect within each group, from the outcome bridge.

        The bridge must interact the treatment with what distinguishes the groups, and be right:
        these effects are not multiply robust. Standard errors come from the sandwich.

        Parameters
        ----------
        by : str, list of str, Series or array
            Columns of the data, or a label for each row. They must be fixed before treatment, and
            may not come from an outcome proxy that interacts with the treatment.

        Returns
        -------
        Estimates
        """
        bridge = self._bridge("outcome")
        return subgroup_effects(self._rows("subgroup_effects"), bridge, by, self._flags())

    def interaction_effects(self) -> Estimates:
        """The coefficients of the terms of the outcome bridge that hold the treatment.

        With terms in the covariates alone, the effect at given covariates is the sum of these,
        each times the rest of its term. A term in an outcome proxy shows modification by the
        hidden confounder, and not the effect at a given value of the proxy.

        Returns
        -------
        Estimates
        """
        bridge = self._bridge("outcome")
        check_estimable(bridge)
        chosen = bridge.interacting
        return Estimates(
            "Terms of the treatment effect",
            [bridge.names[position] for position in chosen],
            bridge.values[chosen],
            bridge.covariance.get()[np.ix_(chosen, chosen)],
            [*self._flags(), "These effects assume that the outcome bridge is right."],
        )

    def plot_balance(self, ax: "Axes | None" = None, max_terms: int = 25) -> "Axes":
        """Draw the differences between the arms before and after weighting.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        max_terms : int
            Show this many variables, those with the largest difference before or after.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = self.diagnostics.balance
        if table is None or table.empty:
            raise ValueError("This fit has no weights, or no variables for them to balance.")
        order = np.argsort(-table.abs().max(axis=1).to_numpy(), kind="stable")
        ax = plots.balance(table.iloc[order[: whole_number(max_terms, "max_terms", 1)]], ax)
        if len(table) > max_terms:
            ax.set_ylabel(f"the {max_terms} least balanced of {len(table)} variables")
        return ax

    def _require_ate(self) -> None:
        if self.estimand != "ATE":
            raise Unavailable(f"This fit estimates the {self.estimand}: read effect and effect_se.")

    def _bridge(self, which: str) -> BridgeRecord:
        bridge = getattr(self._record, f"{which}_bridge")
        if bridge is None:
            raise Unavailable(f"The estimators {self._names} use no {which} bridge.")
        return bridge

    def _design(self, purpose: str) -> tuple[ProximalDesign, Clusters | None]:
        rows = self._rows(purpose)
        if not isinstance(rows.design, ProximalDesign):
            raise ValueError(f"{purpose} is for models with proxies. Use conf_int().")
        return rows.design, rows.clusters
