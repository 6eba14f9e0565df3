"""A proximal design as one table, with the positions of each group of its columns."""

from dataclasses import dataclass

import numpy as np

from fortproxy._design.proximal import ProximalDesign
from fortproxy._design.terms import Term, TermTable, distinct
from fortproxy._linalg.sample import Sample
from fortproxy._typing import Array, Selection
from fortproxy.projections._alternating import AlternatingMapping
from fortproxy.projections._base import Mapping


@dataclass
class Layout:
    """Positions in the table. The intercept is column 0.

    `signed_index` holds the terms of (2A - 1) q under the linear link, and the derivatives of
    that at t = 0 under the exponential one. `mapped` lists the terms at the table's end.
    `curvature` serves a diagnostic only, so a resample does without it.
    """

    outcome: int
    treatment: int
    covariates: Array
    proxies: Array
    candidates: Array
    outcome_bridge: Array
    outcome_contrasts: Array
    instruments: Array
    index: Array
    signed_index: Array
    balance: Array
    balance_contrasts: Array
    curvature: Array
    mapped: list[Term]

    @property
    def n_estimating(self) -> int:
        """How many leading columns the estimates depend on."""
        groups = (v for name, v in vars(self).items() if name not in ("curvature", "mapped"))
        return 1 + max(np.max(group, initial=0) for group in groups)


def tabulate(
    design: ProximalDesign,
    exogenous: list[Term],
    rows: Selection = slice(None),
    mapping: Mapping | None = None,
) -> tuple[Sample, Layout]:
    """Factorise the table on some rows, with `exogenous` first."""
    linear = design.link == "linear"
    groups: dict[str, list[Term]] = {
        "covariates": design.covariates,
        "treatment": [(design.treatment,)],
        "instruments": design.instruments,
        "signed_index": design.signed(design.index),
        "outcome_bridge": design.outcome_bridge,
        "balance": design.balance,
        "outcome": [(design.outcome,)],
        "proxies": design.proxies,
        "candidates": design.candidate_terms,
        "index": [] if linear else design.index,
        "outcome_contrasts": design.contrasts(design.outcome_bridge),
        "balance_contrasts": design.contrasts(design.balance),
        "curvature": design.curvature() if isinstance(rows, slice) else [],
    }
    to_map = []
    if mapping is not None:
        to_map = ["instruments", "signed_index"] if linear else ["instruments"]
        # The loop cannot run inside the solver. An orthogonal projection is its own adjoint, so
        # it may be applied to the balance functions in place of the weights.
        if not linear and isinstance(mapping, AlternatingMapping):
            to_map.append("balance")
    raw = [term for name, terms in groups.items() if name not in to_map for term in terms]
    table = TermTable(exogenous + raw, design.n_rows, rows)
    found = {name: table.positions(terms) for name, terms in groups.items() if name not in to_map}
    mapped = distinct(*(groups[name] for name in to_map))
    if mapping is not None:
        lookup, positions = TermTable(mapped, design.n_rows), table.append(mapping.apply(mapped))
        found |= {name: positions[lookup.positions(groups[name])] for name in to_map}
    outcome, treatment = int(found.pop("outcome")[0]), int(found.pop("treatment")[0])
    sample = Sample(table, np.asarray(design.weights[rows]), len(exogenous))
    return sample, Layout(outcome, treatment, mapped=mapped, **found)
