"""Effects within subgroups, from the fitted outcome bridge."""

from typing import Any

import numpy as np
import pandas as pd

from fortproxy._design import frames
from fortproxy._design.terms import matrix_of, variables_of
from fortproxy._exceptions import warn
from fortproxy._inference.wald import sandwich
from fortproxy._results.estimates import Estimates
from fortproxy._results.record import BridgeRecord, Rows

_MAX_GROUPS = 100


def subgroup_effects(rows: Rows, bridge: BridgeRecord, by: Any, notes: list[str]) -> Estimates:
    """The mean of h(W, 1, X) - h(W, 0, X) in each group, with the noise of both h and the mean."""
    design = rows.design
    assert design is not None and rows.bridge_terms is not None
    if rows.bridge_influence is None:
        raise ValueError("Subgroup effects need the sandwich, which this projection lacks.")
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
    notes = [*notes, "Subgroup effects assume that the outcome bridge is right."]
    if others := sorted((sources & set(rows.frame.columns)) - modifiers):
        notes.append(
            f"The outcome bridge does not interact the treatment with {', '.join(others)}, so the "
            f"groups differ only through {', '.join(sorted(modifiers))}."
        )
        warn(notes[-1])
    if n_missing := int((codes < 0).sum()):
        notes.append(f"{n_missing} row(s) with a missing group are in no subgroup.")
        warn(notes[-1])
    contrasts = matrix_of(design.contrasts(terms), design.n_rows)
    shares = (codes == np.arange(len(names))[:, None]) * design.weights
    shares /= shares.sum(axis=1, keepdims=True)
    means = shares @ contrasts.T
    effects = means @ bridge.values
    influence = means @ rows.bridge_influence.get()
    influence += design.n_rows * shares * (bridge.values @ contrasts - effects[:, None])
    covariance = sandwich(influence, rows.clusters)
    return Estimates("Average effects in subgroups", names, effects, covariance, notes)


def _groups(rows: Rows, by: Any) -> tuple[list[str], Any, set[str]]:
    """The groups' names, each row's group or -1, and the names of the columns that define them."""
    several = isinstance(by, list) and len(by) != len(rows.frame) and len(by) > 0
    keys, sources = [], set()
    for key in by if several else [by]:
        fitted_rows = isinstance(key, pd.Series | np.ndarray) and len(key) < len(rows.frame)
        column = frames.aligned(rows.frame[rows.keep] if fitted_rows else rows.frame, key, "by")
        name = "group" if column.name is None else str(column.name)
        sources.add(name)
        values = pd.Categorical(column if fitted_rows else column[rows.keep])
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
