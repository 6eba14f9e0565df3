"""The arguments of `fit`, checked before any work starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from fortproxy._equations.proximal import KINDS
from fortproxy._exceptions import warn, whole_number
from fortproxy._parallel import check_n_jobs, entropy_of

N_BOOT = 500
_COV_TYPES = {
    "sandwich": "sandwich",
    "hc0": "sandwich",
    "cluster": "cluster",
    "bootstrap": "bootstrap",
}


@dataclass(frozen=True)
class FitOptions:
    """`kinds` are the blocks of the estimators that `names` asks for."""

    kinds: list[str]
    names: list[str]
    cov_type: str
    groups: Any
    n_boot: int
    entropy: int
    trim: float
    n_jobs: int
    progress: bool | None

    @classmethod
    def parse(
        cls,
        known: Sequence[str],
        estimators: Sequence[str] | str | None,
        cov_type: str,
        groups: Any,
        n_boot: int,
        seed: Any,
        trim: float,
        n_jobs: int,
        progress: bool | None,
        cov_kwds: Mapping[str, Any] | None,
    ) -> "FitOptions":
        """Check the arguments of a model whose estimators are `known`."""
        if estimators is None:
            estimators = known
        wanted = [estimators] if isinstance(estimators, str) else list(estimators)
        if not wanted or not set(wanted) <= set(known):
            raise ValueError(f"estimators must be among {list(known)}; got {estimators!r}.")
        kind = _COV_TYPES.get(str(cov_type).lower())
        if kind is None:
            raise ValueError(
                f"cov_type must be 'sandwich', 'HC0', 'cluster' or 'bootstrap'; got {cov_type!r}."
            )
        if cov_kwds:
            if set(cov_kwds) != {"groups"} or groups is not None:
                raise ValueError("cov_kwds takes only 'groups', and not together with groups=.")
            groups = cov_kwds["groups"]
        if kind == "cluster" and groups is None:
            raise ValueError("cov_type='cluster' needs groups: a column name or an array.")
        if not (isinstance(trim, Real) and 0 <= trim < 0.5):
            raise ValueError(f"trim must be a share from 0 to below 0.5; got {trim!r}.")
        if kind != "bootstrap" and (trim or n_boot != N_BOOT):
            warn("n_boot and trim take effect only with cov_type='bootstrap'.")
        check_n_jobs(n_jobs)
        return cls(
            [block for block, name in zip(KINDS, known, strict=True) if name in wanted],
            [name for name in known if name in wanted],
            "cluster" if kind == "sandwich" and groups is not None else kind,
            groups,
            whole_number(n_boot, "n_boot", 2),
            entropy_of(seed) if kind == "bootstrap" else 0,
            float(trim),
            n_jobs,
            progress,
        )
