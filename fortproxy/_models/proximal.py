"""The two proximal models."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Real
from typing import Any, ClassVar

from fortproxy._design.dataset import Request
from fortproxy._design.factors import caller_namespace
from fortproxy._design.working_models import build_design
from fortproxy._equations.layout import tabulate
from fortproxy._equations.proximal import OUTCOME, Specification, System, estimates
from fortproxy._exceptions import EstimationError, warn, whole_number
from fortproxy._inference.bootstrap import Refit, RefitMoments, RefitRows
from fortproxy._inference.diagnostics import diagnose_proximal
from fortproxy._linalg.clusters import Clusters
from fortproxy._linalg.reweighting import Reweighter
from fortproxy._models import identification, reporting
from fortproxy._models.base import Model, give_alerts
from fortproxy._models.options import FitOptions
from fortproxy._results.paths import SensitivityPath
from fortproxy._results.record import Record
from fortproxy._typing import Formula
from fortproxy.projections import LeastSquares
from fortproxy.projections._base import Projection

_ALL_SUBSETS_UP_TO = 4


class ProximalModel(Model):
    """A model with outcome and treatment bridges."""

    _conventional: ClassVar[bool]

    def __init__(self, request: Request, **settings: Any) -> None:
        self._settings = settings
        super().__init__(request)

    @classmethod
    def _from_arguments(cls, namespace: Any, arguments: dict[str, Any]) -> Any:
        """Build a model from the arguments of `from_formula`."""
        projection = arguments["projection"] or LeastSquares()
        if not isinstance(projection, Projection):
            raise ValueError(
                "projection must be an object from fortproxy.projections, such as LeastSquares(); "
                f"got {projection!r}."
            )
        link, penalty = arguments["link"], arguments["penalty"]
        if penalty is not None:
            if not (isinstance(penalty, Real) and 0 <= float(penalty) < math.inf):
                raise ValueError(f"penalty must be a number of at least 0; got {penalty!r}.")
            if link == "linear":
                raise ValueError("penalty takes effect only with an exponential link.")
        roles = ("outcome_proxies", "treatment_proxies", "covariates")
        working = ("outcome_bridge", "residual", "treatment_bridge", "instruments", "balance")
        request = Request.parse(
            arguments["formula"],
            arguments["data"],
            {name: arguments[name] for name in roles},
            {**{name: arguments[name] for name in working}, **projection._options().regressions},
            namespace,
            *(arguments[name] for name in ("treated", "weights", "missing")),
        )
        return cls(
            request,
            gamma=arguments.get("gamma"),
            link=link,
            projection=projection,
            penalty=None if penalty is None else float(penalty),
            max_iter=whole_number(arguments["max_iter"], "max_iter", 1),
        )

    def _prepare(self) -> None:
        settings, dataset = self._settings, self._dataset
        projection = settings["projection"]
        design = build_design(
            dataset, settings["gamma"], settings["link"], projection._options(), self._conventional
        )
        self._specification = Specification(
            design, projection, settings["penalty"], settings["max_iter"]
        )
        plain = System(self._specification, *tabulate(design, design.basis))
        identification.check_roles(plain)
        closed_form = isinstance(projection, LeastSquares)
        self._system = plain if closed_form else None
        if not closed_form and not projection._options().removes_covariates:
            self._system = self._specification.on_rows()
        identification.check_instruments(self._system or plain)
        dataset.notes += identification.design_notes(plain, dataset)

    def _solve(self, options: FitOptions, clusters: Clusters | None) -> Record:
        design, projection = self._specification.design, self._specification.projection
        if not projection._has_sandwich and options.cov_type != "bootstrap":
            raise ValueError(
                f"The {projection} projection has no sandwich. Fit with cov_type='bootstrap'."
            )
        system = self._system = self._system or self._specification.on_rows()
        if options.kinds != [OUTCOME]:
            try:
                system.weights  # noqa: B018 (solved here, to name the way round a failure)
            except EstimationError as error:
                raise EstimationError(
                    f"{error} fit(estimators={self._estimators[0]!r}) needs no treatment bridge."
                ) from None
        stack = system.stack(options.kinds)
        diagnostics, weights = diagnose_proximal(system, options.kinds, clusters)
        record = self._record(
            options,
            estimates(list(stack.blocks.values()), options.kinds),
            stack.influence_of(options.kinds) if projection._has_sandwich else None,
            clusters,
            diagnostics,
            {
                "K": len(design.candidates),
                "gamma": design.gamma,
                "link": design.link,
                "projection": str(projection),
            },
        )
        assert record.rows is not None
        record.rows.balancing_weights = weights
        reporting.add_bridges(
            record, system, stack if projection._has_sandwich else None, self._dataset
        )
        reporting.add_remarks(record, system, self._dataset)
        return record

    def _refit(self, record: Record) -> Refit:
        specification, system = self._specification, self._system
        assert system is not None
        linear = specification.design.link == "linear" or record.kinds == [OUTCOME]
        if linear and isinstance(specification.projection, LeastSquares):
            return RefitMoments(
                Reweighter(system.sample, system.layout.n_estimating), system.layout, record.kinds
            )
        return RefitRows(specification, record.kinds, record.diagnostics.converged)

    def outcome_proxy_path(
        self, subsets: Iterable[Sequence[str] | str] | None = None, **fit_options: Any
    ) -> SensitivityPath:
        """Refit with subsets of the outcome proxies, on the same rows.

        If every outcome proxy is valid and each subset suffices, the estimates agree. A proxy that
        is left out is not adjusted for, and its terms leave the working models.

        Parameters
        ----------
        subsets : list of lists of str, optional
            Names of outcome proxies. By default every subset of up to four proxies; with more,
            all of them and each set that leaves one out.
        **fit_options
            Passed to `fit`.

        Returns
        -------
        SensitivityPath
        """
        dataset = self._dataset
        names = dataset.roles["outcome_proxies"]
        if subsets is not None:
            chosen = [[each] if isinstance(each, str) else list(each) for each in subsets]
        elif len(names) < 2:
            raise ValueError("outcome_proxy_path needs at least two outcome proxies.")
        else:
            smallest = 1 if len(names) <= _ALL_SUBSETS_UP_TO else len(names) - 1
            sizes = range(len(names), smallest - 1, -1)
            chosen = [list(each) for size in sizes for each in itertools.combinations(names, size)]
        steps: dict[Any, Callable[[], Model]] = {}
        for subset in chosen:
            if not subset or not set(subset) <= set(names):
                raise ValueError(f"Each subset must name some of {names}; got {subset}.")
            request = dataset.request.without_variables(set(names) - set(subset))
            request = request.without_rows("any variable of the full model", ~dataset.keep)
            steps[", ".join(subset)] = partial(self._rebuilt, request)
        return self._path("outcome_proxies", steps, subsets is None, fit_options)

    def _path(
        self,
        name: str,
        steps: dict[Any, Callable[[], Model]],
        may_skip: bool,
        fit_options: dict[str, Any],
    ) -> SensitivityPath:
        call = inspect.signature(self.fit).bind(**fit_options)
        call.apply_defaults()
        options = FitOptions.parse(self._estimators, **call.arguments)
        fits, skipped = {}, {}
        for step, build in steps.items():
            try:
                fits[step] = build()._fit(options)
            except ValueError as error:
                if not may_skip:
                    raise
                skipped[step] = str(error)
        if not fits:
            raise ValueError(next(iter(skipped.values()), "The path has no steps."))
        for step, reason in skipped.items():
            warn(f"{name} = {step} was not fitted. {reason}")
        alerts: dict[str, dict[Any, str]] = {}
        for step, fit in fits.items():
            for kind, message in fit._record.alerts.items():
                alerts.setdefault(kind, {})[step] = message
        give_alerts(
            {
                kind: f"At {name} = {'; '.join(map(str, found))}. In the last of these: "
                f"{found[next(reversed(found))]}"
                for kind, found in alerts.items()
            }
        )
        return SensitivityPath(name, fits, skipped)


class FortifiedProximal(ProximalModel):
    """Proximal inference when only gamma of K candidate treatment proxies need be valid.

    The estimators are those of Yu, Shi and Tchetgen Tchetgen (2025): `fPOR` from the outcome
    bridge, `fPIPW` from the treatment bridge, and the multiply robust `fPMR`, the headline.
    Build a model with `from_formula`.

    Examples
    --------
    >>> import fortproxy as fp
    >>> data = fp.datasets.make_invalid_proxy(n=3000, seed=0)
    >>> model = fp.FortifiedProximal.from_formula(
    ...     "y ~ a", data, outcome_proxies="w", treatment_proxies="z1 + z2", covariates="x", gamma=1
    ... )
    >>> round(model.fit().ate, 1)
    2.0
    """

    _estimators = ("fPOR", "fPIPW", "fPMR")
    _name = "FortifiedProximal"
    _conventional = False

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        outcome_proxies: Formula,
        treatment_proxies: Formula,
        covariates: Formula | None = None,
        gamma: int,
        treated: Any = None,
        weights: Any = None,
        missing: str = "drop",
        outcome_bridge: Formula | None = None,
        residual: Formula | None = None,
        treatment_bridge: Formula | None = None,
        link: str = "linear",
        instruments: Formula | None = None,
        balance: Formula | None = None,
        projection: Projection | None = None,
        penalty: float | None = None,
        max_iter: int = 500,
    ) -> "FortifiedProximal":
        """Check the data and the formulas, and build a model.

        Roles and working models are patsy right-hand sides or lists of column names. Within a
        working model, the treatment's name stands for its 0/1 coding. Formulas run as Python.

        Parameters
        ----------
        formula : str
            ``"outcome ~ treatment"``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is never changed.
        outcome_proxies : str or list of str
            W: related to the treatment only through the confounders. All must be valid.
        treatment_proxies : str or list of str
            Z: the K candidates. Each variable is one, however many columns it makes.
        covariates : str or list of str, optional
            X: the measured confounders.
        gamma : int
            At least this many candidates are valid.
        treated : optional
            The treated level; needed unless the treatment is 0/1 or boolean.
        weights : str, Series or array, optional
            Sampling weights. Their scale does not matter.
        missing : {"drop", "raise"}
            What to do with rows that miss a value in any column in use.
        outcome_bridge : str or list of str, optional
            The terms of h(W, A, X); by default A and W.
        residual : str or list of str, optional
            The terms of l(Z, X); by default X and the products of up to K - gamma candidates.
        treatment_bridge : str or list of str, optional
            The terms of the index of q(Z, A, X).
        link : {"linear", "exp", "exp-signed"}
            q is the index, 1 + exp(index), or 1 + exp((2A - 1) index).
        instruments : str or list of str, optional
            The functions of (Z, A, X) that identify h, before projection. By default A, A times
            each candidate, and the lowest products of candidates that the projection leaves.
        balance : str or list of str, optional
            The functions of (W, A, X) that q balances; by default A, W, A times W, A times X and
            the terms of h.
        projection : optional
            An object from `fortproxy.projections`; by default ``LeastSquares()``.
        penalty : float, optional
            The weight of the mean of q squared under an exponential link. By default it follows
            the strength of identification.
        max_iter : int
            The most Newton steps under an exponential link.

        Returns
        -------
        FortifiedProximal
        """
        return cls._from_arguments(caller_namespace(1), locals())

    def gamma_path(
        self, gammas: Iterable[int] | None = None, **fit_options: Any
    ) -> SensitivityPath:
        """Refit at several values of gamma, on the same rows.

        Every gamma up to the true number of valid candidates estimates the same effect.

        Parameters
        ----------
        gammas : list of int, optional
            By default 1 to K, skipping with a warning any that cannot be fitted.
        **fit_options
            Passed to `fit`.

        Returns
        -------
        SensitivityPath
        """
        n_candidates = len(self._specification.design.candidates)
        if gammas is not None and not isinstance(gammas, Iterable):
            raise ValueError(f"gammas must be a list, such as [1, 2]; got {gammas!r}.")
        steps: dict[Any, Callable[[], Model]] = {}
        for value in range(1, n_candidates + 1) if gammas is None else gammas:
            gamma = whole_number(value, "Each gamma", 1, n_candidates)
            settings = {**self._settings, "gamma": gamma}
            steps[gamma] = partial(self._rebuilt, self._dataset.request, _settings=settings)
        return self._path("gamma", steps, gammas is None, fit_options)


class Proximal(ProximalModel):
    """Conventional proximal inference, in which every treatment proxy is valid.

    The estimators are `POR`, `PIPW` and the doubly robust `PDR`, the headline. With the default
    instruments, A and Z, `POR` is proximal two-stage least squares. Build a model with
    `from_formula`.
    """

    _estimators = ("POR", "PIPW", "PDR")
    _name = "Proximal"
    _conventional = True

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        outcome_proxies: Formula,
        treatment_proxies: Formula,
        covariates: Formula | None = None,
        treated: Any = None,
        weights: Any = None,
        missing: str = "drop",
        outcome_bridge: Formula | None = None,
        residual: Formula | None = None,
        treatment_bridge: Formula | None = None,
        link: str = "linear",
        instruments: Formula | None = None,
        balance: Formula | None = None,
        projection: Projection | None = None,
        penalty: float | None = None,
        max_iter: int = 500,
    ) -> "Proximal":
        """Check the data and the formulas, and build a model.

        Parameters
        ----------
        formula, data, outcome_proxies, covariates, treated, weights, missing
            As for `FortifiedProximal.from_formula`.
        treatment_proxies : str or list of str
            Z: the treatment proxies, all taken as valid.
        outcome_bridge, residual, treatment_bridge, link, balance, projection, penalty, max_iter
            As for `FortifiedProximal.from_formula`, with gamma equal to K.
        instruments : str or list of str, optional
            By default A and Z, with A times Z if h has a term in both A and W.

        Returns
        -------
        Proximal
        """
        return cls._from_arguments(caller_namespace(1), locals())
