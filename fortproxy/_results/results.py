"""The object that `fit` returns."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from fortproxy._design.proximal import ProximalDesign
from fortproxy._exceptions import check_alpha, whole_number
from fortproxy._files import write_atomically
from fortproxy._inference.anderson_rubin import robust_intervals, union_intervals
from fortproxy._inference.bootstrap import Bootstrap
from fortproxy._inference.diagnostics import Diagnostics
from fortproxy._linalg.clusters import Clusters
from fortproxy._parallel import one_blas_thread
from fortproxy._results import plots, storage, summary
from fortproxy._results.bridges import BridgeResults
from fortproxy._results.estimates import Estimates
from fortproxy._results.record import BridgeRecord, Record, Rows
from fortproxy._results.sets import ConfidenceSet, UnionConfidenceSet
from fortproxy._results.subgroups import check_estimable, subgroup_effects
from fortproxy._results.tables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass
class _FittedModel:
    """The model, with the names that statsmodels' table tools read from `results.model`."""

    endog_names: str
    exog_names: list[str]
    _model: Any

    def __getattr__(self, name: str) -> Any:
        if vars(self).get("_model") is None:
            raise AttributeError(f"{name!r} needs the model, which a saved result does not keep.")
        return getattr(self._model, name)


class _Unavailable(AttributeError, ValueError):
    """An attribute that this fit does not have. `hasattr` and notebooks expect the first base."""


class Results(Estimates, ResultsWrapper):
    """Estimates of the average treatment effect, as returned by a model's `fit`.

    `params` holds one entry for each estimator, and the last is the headline. The class inherits
    from statsmodels' results wrapper, so table tools made for statsmodels accept it.
    """

    use_t = False
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(self, record: Record, model: Any = None) -> None:
        self._model = model
        self._record, self._names, self._values = record, record.names, record.values
        bootstrap = record.bootstrap
        self._given_covariance = record.sandwich if bootstrap is None else bootstrap.covariance()

    def __reduce__(self) -> Any:
        return _from_bytes, (storage.encode(self._record), "The pickle")

    @property
    def model(self) -> Any:
        """The model. After `load` or `remove_data`, only its `endog_names` and `exog_names`."""
        return _FittedModel(self._record.description.outcome, list(self._names), self._model)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.description.nobs

    @property
    def cov_type(self) -> str:
        """One of "sandwich", "cluster" and "bootstrap"."""
        return self._record.description.cov_type

    @property
    def ate(self) -> float:
        """The headline estimate."""
        return float(self._values[-1])

    @property
    def ate_se(self) -> float:
        """Its standard error."""
        return float(self.bse.iloc[-1])

    @property
    def diagnostics(self) -> Diagnostics:
        """Strength of identification, over-identification, balance and weights."""
        return self._record.diagnostics

    @property
    def bse_sandwich(self) -> pd.Series:
        """Sandwich standard errors, clustered if the fit had groups; NaN under `Alternating`."""
        return self._series(np.sqrt(self._record.sandwich.diagonal()))

    @property
    def bse_bootstrap(self) -> pd.Series:
        """Bootstrap standard errors, after any trimming."""
        return self._series(np.sqrt(self._bootstrap().covariance().diagonal()))

    @property
    def bootstrap_draws(self) -> pd.DataFrame:
        """The untrimmed estimates of each replicate that succeeded, indexed by its number."""
        bootstrap = self._bootstrap()
        return pd.DataFrame(bootstrap.draws, bootstrap.numbers, self._names, copy=True)

    @property
    def bootstrap_failures(self) -> dict[str, int]:
        """How many replicates failed, by cause."""
        return dict(self._bootstrap().failures)

    @property
    def influence(self) -> pd.DataFrame:
        """n times the derivative of each estimate in the logarithm of each row's weight."""
        rows = self._rows("influence")
        if rows.influence is None:
            raise _Unavailable("The Alternating projection gives no influence values.")
        return pd.DataFrame(rows.influence.T, rows.frame.index[rows.keep], self._names, copy=True)

    @property
    def balancing_weights(self) -> pd.Series:
        """Each row's weight: q after projection, or one over the fitted propensity of its arm."""
        rows = self._rows("balancing_weights")
        if rows.balancing_weights is None:
            raise _Unavailable("None of the estimators fitted uses weights.")
        return pd.Series(rows.balancing_weights, rows.frame.index[rows.keep], copy=True)

    @property
    def outcome_bridge(self) -> BridgeResults:
        """The fitted h."""
        return BridgeResults(self._bridge("outcome"), self._flags())

    @property
    def treatment_bridge(self) -> BridgeResults:
        """The fitted q."""
        return BridgeResults(self._bridge("treatment"), self._flags())

    def conf_int(self, alpha: float = 0.05, method: str = "normal") -> pd.DataFrame:
        """Confidence intervals, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"normal", "percentile"}
            The estimate plus and minus a multiple of `bse`, or quantiles of the untrimmed
            bootstrap draws.
        """
        if method == "normal":
            return super().conf_int(alpha)
        if method != "percentile":
            raise ValueError(f"method must be 'normal' or 'percentile'; got {method!r}.")
        check_alpha(alpha)
        ends = np.quantile(self._bootstrap().draws, [alpha / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(ends.T, self._names)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each estimator, with its standard error, test, interval and `weak` flag.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        return super().tidy(alpha).assign(weak=self.diagnostics.weak).rename_axis("estimator")

    def summary(self, alpha: float = 0.05) -> Table:
        """The model, the estimates and the diagnostics as a printable table.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        record = self._record
        panels = [summary.heading(record), self._panel(alpha)]
        notes = [*self._flags(), *record.diagnostics._sentences(), *record.notes]
        return Table(summary.TITLES[record.description.model], panels, notes, main=1)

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
        with one_blas_thread():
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
        with one_blas_thread():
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

    def plot_bootstrap(self, estimator: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw a histogram of the bootstrap draws.

        Parameters
        ----------
        estimator : str, optional
            By default the headline.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        name = self._estimator(estimator)
        interval = self.conf_int(method="percentile").loc[name].to_numpy()
        draws = self.bootstrap_draws[name].to_numpy()
        return plots.draws(draws, self.params[name], interval, name, ax)

    def remove_data(self) -> None:
        """Forget every row of the data, and all that has a value for each row.

        Estimates, tables, diagnostics and `predict` remain. Influence values, weights,
        confidence sets and subgroup effects do not.
        """
        for bridge in (self._record.outcome_bridge, self._record.treatment_bridge):
            if bridge is not None:
                bridge.covariance.get()
        self._record, self._model = replace(self._record, rows=None), None

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write the result to a file that `fortproxy.load` opens, in this or any later release.

        A file is replaced in one step, so a failed write leaves the old one whole.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            Leave the rows of the data out of the file. The result in memory keeps them.
        """
        content = storage.encode(replace(self._record, rows=None) if remove_data else self._record)
        if isinstance(fname, str | os.PathLike):
            write_atomically(Path(fname).expanduser(), content)
        else:
            fname.write(content)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> "Results":
        """The same as `fortproxy.load`, under statsmodels' name."""
        return load(fname)

    def _estimator(self, name: str | None) -> str:
        if name is not None and name not in self._names:
            raise ValueError(f"estimator must be one of {self._names}; got {name!r}.")
        return name or self._names[-1]

    def _flags(self) -> list[str]:
        """The warnings that a table drawn from this fit must carry."""
        return [f"WARNING: {alert}" for alert in self._record.alerts.values()]

    def _bootstrap(self) -> Bootstrap:
        if self._record.bootstrap is None:
            raise _Unavailable("This fit has no bootstrap. Fit with cov_type='bootstrap'.")
        return self._record.bootstrap

    def _bridge(self, which: str) -> BridgeRecord:
        bridge = getattr(self._record, f"{which}_bridge")
        if bridge is None:
            raise _Unavailable(f"The estimators {self._names} use no {which} bridge.")
        return bridge

    def _rows(self, purpose: str) -> Rows:
        if self._record.rows is None:
            raise _Unavailable(f"{purpose} needs the data, which remove_data() discarded.")
        return self._record.rows

    def _design(self, purpose: str) -> tuple[ProximalDesign, Clusters | None]:
        rows = self._rows(purpose)
        if rows.design is None:
            raise ValueError(f"{purpose} is for models with proxies. Use conf_int().")
        return rows.design, rows.clusters


def _from_bytes(content: bytes, source: str) -> Results:
    return Results(storage.decode(content, source))


def load(path: str | os.PathLike[str] | IO[bytes]) -> Results:
    """Open a result written by `Results.save`.

    The file holds a pickle and formulas, so open only files that you would trust as code.

    Parameters
    ----------
    path : path or binary file
        The saved result.

    Returns
    -------
    Results

    Raises
    ------
    ValueError
        If the file is truncated, damaged, of another kind, or from a newer release.
    """
    if isinstance(path, str | os.PathLike):
        return _from_bytes(Path(path).expanduser().read_bytes(), os.fspath(path))
    return _from_bytes(path.read(), "The file")
