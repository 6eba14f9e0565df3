"""Everything that a result holds, as plain data. These fields are what `storage` saves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from fortproxy._design import frames
from fortproxy._design.prediction import Predictor
from fortproxy._design.proximal import ProximalDesign
from fortproxy._inference.bootstrap import Bootstrap
from fortproxy._inference.diagnostics import Diagnostics
from fortproxy._linalg.clusters import Clusters
from fortproxy._typing import Array


@dataclass
class Deferred:
    """An array that is costly and seldom wanted. It is computed on first use, or when saved."""

    source: Callable[[], Array] | Array

    def get(self) -> Array:
        """The array."""
        if callable(self.source):
            self.source = self.source()
        return self.source

    def __getstate__(self) -> dict[str, Any]:
        return {"source": self.get()}


@dataclass
class Description:
    """What was fitted, and to which rows."""

    model: str
    outcome: str
    treatment: str
    treated: str
    roles: dict[str, list[str]]
    nobs: int
    n_treated: int
    n_dropped: int
    weighted: bool
    cov_type: str
    n_clusters: int | None
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass
class BridgeRecord:
    """A bridge's coefficients. `form` says how its value follows from `predictor`'s index.

    `interacting` lists the terms that hold the treatment, and `extrapolates` says whether some of
    those were lost to a covariate value seen in one arm only.
    """

    title: str
    names: list[str]
    values: Array
    covariance: Deferred
    form: str
    predictor: Predictor | None
    interacting: list[int]
    extrapolates: bool = False


@dataclass
class Rows:
    """The part of a result that holds rows of the user's data, or values for each row.

    `frame` is the data as given, `keep` its rows in use, and `variables` its columns in use.
    """

    frame: pd.DataFrame
    keep: Array
    variables: list[str]
    clusters: Clusters | None
    influence: Array | None
    balancing_weights: Array | None = None
    design: ProximalDesign | None = None
    bridge_terms: Array | None = None
    bridge_influence: Deferred | None = None

    def __getstate__(self) -> dict[str, Any]:
        columns = {name: frames.plain(self.frame[name], name) for name in self.variables}
        frame = pd.DataFrame(columns).set_axis(self.frame.index)
        return {**vars(self), "frame": frame, "clusters": self.clusters and self.clusters.codes[0]}


@dataclass
class Record:
    """A whole result. `alerts` are the warnings that the fit gave, which every table repeats."""

    description: Description
    kinds: list[str]
    names: list[str]
    values: Array
    sandwich: Array
    diagnostics: Diagnostics
    rows: Rows | None
    notes: list[str]
    alerts: dict[str, str] = field(default_factory=dict)
    bootstrap: Bootstrap | None = None
    outcome_bridge: BridgeRecord | None = None
    treatment_bridge: BridgeRecord | None = None
