"""Effects within subgroups, from the fitted outcome bridge."""

from typing import Any

import numpy as np
import pandas as pd

from fortproxy._design import frames
from fortproxy._design.proximal import ProximalDesign
from fortproxy._design.terms import matrix_of, variables_of
from fortproxy._exceptions import warn
from fortproxy._inference.wald import sandwich
from fortproxy._results.estimates import Estimates
from fortproxy._results.record import BridgeRecord, Rows

_MAX_GROUPS = 100
_FEW_ROWS = 10


def check_estimable(bridge: BridgeRecord) -> None:
    """Refuse to break down an effect whose parts would depend on how levels are coded."""
    if bridge.extrapolates:
        raise ValueError(
            "The outcome bridge lets the effect differ at a covariate value seen in one arm only, "
            "where the data cannot show it. Merge that level, or drop its rows, and refit."
        )


def subgroup_effects(rows: Rows, bridge: BridgeRecord, by: Any, notes: list[str]) -> Estimates:
    """The mean of h(W, 1, X) - h(W, 0, X) in each group, with the noise of both h and the mean."""
    design = rows.design
    assert isinstance(design, ProximalDesign) and rows.bridge_terms is not None
    if rows.bridge_influence is None:
        raise ValueError("Subgroup effects need the sandwich, which this projection lacks.")
    check_estimable(bridge)
    terms = [design.outcome_bridge[position] for position in rows.bridge_terms]
    modifiers = {name for k in bridge.interacting for name in variables_of(terms[k])}
    modifiers -= design.treatment.variables
    if not modifiers:
        raise ValueError(
            "The outcome bridge has no interaction with the treatment, so every subgroup would get "
            f"the same effect. Refit with one, such as '{design.treatment.name}:x', in "
            "outcome_bridge."
        )
    names, codes, sources = _groups(rows, by)
    if design.treatment.variables & sources or design.outcome.variables & sources:
        raise ValueError("Subgroups must be defined before treatment, not by it or by the outcome.")
    proxies = {name for term in design.proxies for name in variables_of(term)}
    if proxies & modifiers and proxies & sources:
        raise ValueError(
            f"Subgroups may not be defined by the outcome proxy {min(proxies & sources)!r}: the "
            "bridge gives the effect only on average over the proxies' noise. Group by a covariate "
            "or a candidate."
        )
    doubts = []
    if others := sorted((sources & set(rows.frame.columns)) - modifiers):
        doubts.append(
            f"The outcome bridge does not interact the treatment with {', '.join(others)}, so the "
            f"groups differ only through {', '.join(sorted(modifiers))}."
        )
    if n_missing := int((codes < 0).sum()):
        doubts.append(f"{n_missing} row(s) with a missing group are in no subgroup.")
    members = codes == np.arange(len(names))[:, None]
    treated = members @ design.treatment.values
    smaller_arm = np.minimum(treated, members.sum(axis=1) - treated)
    if thin := [name for name, size in zip(names, smaller_arm, strict=True) if size < _FEW_ROWS]:
        doubts.append(
            f"An arm has fewer than {_FEW_ROWS} rows in {'; '.join(thin)}, so the standard error "
            "there may be far too small."
        )
    for doubt in doubts:
        warn(doubt)
    notes = [*notes, "Subgroup effects assume that the outcome bridge is right.", *doubts]
    contrasts = matrix_of(design.contrasts(terms), design.n_rows)
    shares = members * design.weights
    shares /= shares.sum(axis=1, keepdims=True)
    means = shares @ contrasts.T
    effects = means @ bridge.values
    influence = means @ rows.bridge_influence.get()
    influence += design.n_rows * shares * (bridge.values @ contrasts - effects[:, None])
    covariance = sandwich(influence, rows.clusters)
    return Estimates("Average effects in subgroups", names, effects, covariance, notes)


def _groups(rows: Rows, by: Any) -> tuple[list[str], Any, set[str]]:
    """The groups' names, each row's group or -1, and the names of the columns that define them."""
    several = isinstance(by, list) and 0 < len(by) < rows.keep.sum()
    keys, sources = [], set()
    for key in by if several else [by]:
        column = frames.aligned(rows.frame, key, "by", rows.keep)
        name = "group" if column.name is None else str(column.name)
        sources.add(name)
        values = pd.Categorical(column[rows.keep])
        keys.append((name, values))
    codes = np.array([values.codes for _, values in keys])
    complete = (codes >= 0).all(axis=0)
    cells, inverse = np.unique(codes[:, complete], axis=1, return_inverse=True)
    if not 0 < cells.shape[1] <= _MAX_GROUPS:
        raise ValueError(
            f"by makes {cells.shape[1]} groups, and there must be 1 to {_MAX_GROUPS}. Bin a "
            "continuous variable first, for instance with pd.qcut."
        )
    names = [
        ", ".join(
            f"{name}[{v.categories[code]}]" for (name, v), code in zip(keys, cell, strict=True)
        )
        for cell in cells.T
    ]
    membership = np.full(codes.shape[1], -1)
    membership[complete] = inverse.ravel()
    return names, membership, sources
