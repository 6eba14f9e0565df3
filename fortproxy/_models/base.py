"""What the three models share: clusters, the covariance, the bootstrap and the warnings."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from fortproxy._design import frames
from fortproxy._design.dataset import Dataset, Request
from fortproxy._design.terms import Term, label_of
from fortproxy._exceptions import (
    BalanceWarning,
    ConvergenceWarning,
    FortproxyWarning,
    PositivityWarning,
    WeakProxyWarning,
    warn,
)
from fortproxy._inference.bootstrap import Bootstrap, Refit, Replicate
from fortproxy._inference.diagnostics import Diagnostics
from fortproxy._inference.wald import sandwich
from fortproxy._linalg.clusters import Clusters
from fortproxy._models.options import N_BOOT, FitOptions
from fortproxy._parallel import one_blas_thread
from fortproxy._results.record import Description, Record, Rows
from fortproxy._results.results import Results
from fortproxy._typing import Array

_FEW_CLUSTERS = 30
_CATEGORIES: dict[str, type[Warning]] = {
    "weak": WeakProxyWarning,
    "balance": BalanceWarning,
    "separation": PositivityWarning,
    "projection": ConvergenceWarning,
    "bootstrap": ConvergenceWarning,
    "clusters": FortproxyWarning,
}
Self = TypeVar("Self", bound="Model")


class Model:
    """A checked design, ready to fit. Subclasses say how to prepare, solve and refit it."""

    _estimators: ClassVar[tuple[str, str, str]]
    _name: ClassVar[str]

    def __init__(self, request: Request) -> None:
        if not isinstance(request, Request):
            raise TypeError(f"Build the model with {type(self).__name__}.from_formula(...).")
        self._dataset = Dataset(request)
        with one_blas_thread():
            self._prepare()

    def _prepare(self) -> None:
        raise NotImplementedError

    def _solve(self, options: FitOptions, clusters: Clusters | None) -> Record:
        raise NotImplementedError

    def _refit(self, record: Record) -> Refit:
        raise NotImplementedError

    def __repr__(self) -> str:
        dataset = self._dataset
        formula = f"{dataset.outcome.name} ~ {dataset.treatment.name}"
        return f"<{type(self).__name__} model of {formula} on {dataset.n_rows} rows>"

    def fit(
        self,
        estimators: Sequence[str] | str | None = None,
        cov_type: str = "sandwich",
        groups: Any = None,
        n_boot: int = N_BOOT,
        seed: Any = None,
        trim: float = 0.0,
        n_jobs: int = 1,
        progress: bool | None = None,
        *,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> Results:
        """Estimate the average treatment effect.

        Parameters
        ----------
        estimators : str or list of str, optional
            Which of the model's three estimators to compute; by default all. Only the working
            models that they need are fitted.
        cov_type : {"sandwich", "cluster", "bootstrap"}
            How to compute standard errors. "HC0" is another name for "sandwich".
        groups : str, Series or array, optional
            Each row's cluster, which makes the sandwich or the bootstrap clustered. Rows with no
            cluster count as missing.
        n_boot : int
            The number of bootstrap replicates. Each refits every working model.
        seed : int, SeedSequence or Generator, optional
            Fixes the bootstrap draws, whatever `n_jobs` is.
        trim : float
            The share of draws, those furthest from their median, left out of each bootstrap
            standard error. The paper uses 0.01.
        n_jobs : int
            joblib workers for the bootstrap; -1 for all cores, or all of a Dask cluster.
        progress : bool, optional
            Show a progress bar; by default after two seconds, in a terminal or a notebook.
        cov_kwds : dict, optional
            statsmodels' way to give clusters: ``{"groups": ...}``.

        Returns
        -------
        Results

        Raises
        ------
        EstimationError
            If a working model has no usable solution.

        Warns
        -----
        WeakProxyWarning
            If a bridge is weakly identified.
        """
        results = self._fit(
            FitOptions.parse(
                self._estimators,
                *(estimators, cov_type, groups, n_boot, seed, trim, n_jobs, progress, cov_kwds),
            )
        )
        give_alerts(results._record.alerts)
        return results

    def _rebuilt(self: Self, request: Request, **changes: Any) -> Self:
        """The same model on another request, or with other private settings."""
        model = copy.copy(self)
        vars(model).update(changes)
        Model.__init__(model, request)
        return model

    def _fit(self, options: FitOptions) -> Results:
        """Fit, and record the warnings without giving them."""
        dataset, clusters = self._dataset, None
        if options.groups is not None:
            labels = frames.aligned(dataset.request.frame, options.groups, "groups", dataset.keep)
            absent = labels.isna().to_numpy()
            if (absent & dataset.keep).any():
                request = dataset.request.without_rows("groups", absent)
                return self._rebuilt(request)._fit(replace(options, groups=labels.to_numpy()))
            clusters = Clusters((frames.cluster_codes(labels[dataset.keep]),))
        with one_blas_thread():
            record = self._solve(options, clusters)
        n_clusters = record.description.n_clusters
        if n_clusters and n_clusters < _FEW_CLUSTERS:
            record.alerts["clusters"] = (
                f"With only {n_clusters} clusters, clustered standard errors tend to be too small."
            )
        if options.cov_type == "bootstrap":
            with one_blas_thread():
                refit = self._refit(record)
            codes = None if clusters is None else clusters.codes[0]
            replicate = Replicate(refit, n_clusters or dataset.n_rows, codes, options.entropy)
            record.bootstrap = Bootstrap.run(
                replicate, options.n_boot, options.trim, options.n_jobs, options.progress
            )
            if failures := record.bootstrap.failures:
                record.alerts["bootstrap"] = (
                    f"{sum(failures.values())} of {options.n_boot} bootstrap replicates failed and "
                    f"are left out, most often with: {next(iter(failures))}"
                )
        return Results(record, self)

    def _record(
        self,
        options: FitOptions,
        values: Array,
        influence: Array | None,
        clusters: Clusters | None,
        diagnostics: Diagnostics,
        settings: dict[str, Any],
    ) -> Record:
        """The part of a result that does not depend on the kind of model."""
        dataset = self._dataset
        description = Description(
            model=self._name,
            outcome=dataset.outcome.name,
            treatment=dataset.treatment.name
            if dataset.coding.factor.is_column
            else dataset.coding.factor.text,
            treated=str(dataset.coding.treated),
            roles=dict(list(dataset.roles.items())[2:]),
            nobs=dataset.n_rows,
            n_treated=int(dataset.treatment.values.sum()),
            n_dropped=len(dataset.keep) - dataset.n_rows,
            weighted=dataset.request.weights is not None,
            cov_type=options.cov_type,
            n_clusters=None if clusters is None else clusters.count,
            settings=settings,
        )
        unknown = np.full((len(values),) * 2, np.nan)
        return Record(
            description,
            options.kinds,
            options.names,
            values,
            unknown if influence is None else sandwich(influence, clusters),
            diagnostics,
            Rows(dataset.request.frame, dataset.keep, list(dataset.data), clusters, influence),
            list(dataset.notes),
        )


def give_alerts(alerts: dict[str, str]) -> None:
    """Warn of each, in its own category."""
    for kind, message in alerts.items():
        warn(message, _CATEGORIES[kind])


def dropped_note(what: str, terms: list[Term], positions: Any) -> list[str]:
    """A note that names the constant or collinear terms at these positions, if there are any.

    A term that the user wrote and the package also added, centred, is no loss.
    """
    labels = [sorted(atom.label for atom in term) for term in terms] if len(positions) else []
    names = [label_of(terms[k]) for k in positions if labels[k] not in labels[:k]]
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    note = f"Dropped from {what} as constant or collinear: {', '.join(names[:8])}{more}."
    return [note] if names else []
