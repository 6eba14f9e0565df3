"""From a solved proximal system to the bridges, notes and warnings of its result."""

import numpy as np

from fortproxy._design.dataset import Dataset
from fortproxy._design.prediction import Predictor
from fortproxy._design.proximal import ProximalDesign
from fortproxy._design.terms import TermTable, name_of
from fortproxy._equations.proximal import OUTCOME, ROBUST, WEIGHTED, System
from fortproxy._equations.stack import Equations, Stack
from fortproxy._inference.wald import sandwich
from fortproxy._linalg.span import Span
from fortproxy._models.base import dropped_note
from fortproxy._results.record import BridgeRecord, Deferred, Record
from fortproxy._typing import Array


def add_bridges(record: Record, system: System, stack: Stack | None, dataset: Dataset) -> None:
    """Attach the bridges that the estimators use. Their covariances wait until they are read."""
    design, rows = system.design, record.rows
    assert rows is not None
    rows.design = design

    def influence(block: Equations, span: Span) -> Array:
        if stack is None:
            return np.full((span.rank, design.n_rows), np.nan)
        return stack.influence({block.name: span.coefficients(np.eye(span.rank)).T})

    def bridge(
        title: str, block: Equations, span: Span, all_terms: list, form: str
    ) -> BridgeRecord:
        terms, values = [all_terms[k] for k in span.kept], span.coefficients(block.params)
        return BridgeRecord(
            title,
            [name_of(term) for term in terms],
            values,
            Deferred(lambda: sandwich(influence(block, span), rows.clusters)),
            form,
            Predictor.of(terms, values, dataset.coding),
            [position for position, term in enumerate(terms) if design.has_treatment(term)],
        )

    if record.kinds != [WEIGHTED]:
        block, span = system.outcome_bridge, system.outcome_terms
        record.outcome_bridge = bridge(
            "Outcome bridge h", block, span, design.outcome_bridge, "linear"
        )
        record.outcome_bridge.extrapolates = system.outcome_contrast.extrapolates
        rows.bridge_terms = span.kept
        if stack is not None:
            rows.bridge_influence = Deferred(lambda: influence(block, span))
    if record.kinds != [OUTCOME]:
        weights, linear = system.weights, design.link == "linear"
        title = "Treatment bridge q = " + (
            "index, before projection" if linear else "1 + exp(index)"
        )
        record.treatment_bridge = bridge(
            title, weights.blocks[-1], weights.span, design.index, "linear" if linear else "exp"
        )
        if linear:
            record.treatment_bridge.predictor = _projected(system, dataset)


def _projected(system: System, dataset: Dataset) -> Predictor | None:
    """The linear q with what the projection subtracts, if that has a formula."""
    if system.mapping is not None:
        return None
    table, weights = system.sample.table, system.weights
    assert isinstance(table, TermTable)
    on_columns = weights.span.on_columns(weights.blocks[-1].params)
    used = np.flatnonzero(on_columns)
    terms = system.design.signed([table.terms[position] for position in used])
    return Predictor.of(terms, on_columns[used], dataset.coding)


def _weak_alert(record: Record, design: ProximalDesign) -> str:
    weak = {name: s for name, s in record.diagnostics._strengths().items() if s.weak}
    found = " and the ".join(
        f"{name} (too few clusters to measure it)"
        if np.isnan(s.statistic)
        else f"{name} (F = {s.statistic:.1f}, below {s.threshold:.0f})"
        for name, s in weak.items()
    )
    sets = "union_conf_set() or robust_conf_set()" if design.fits_union() else "robust_conf_set()"
    gamma = "a larger gamma if you can defend it, " if design.max_invalid else ""
    advice = f"Report {sets} instead, or try {gamma}stronger proxies or fewer outcome proxies."
    if any(strength._spurious for strength in weak.values()):
        advice = (
            "What looks like strength is curvature in the covariates or candidates, which misleads "
            "robust_conf_set() too. Refit with the projection LeastSquares('polynomial'), and "
            "add any products that matter to covariates or residual."
        )
    elif [s.n_instruments for s in weak.values()] == [0] and "treatment bridge" in weak:
        advice = (
            "To first order the projection removes every candidate from this treatment bridge. Use "
            "the default terms of link='linear' or link='exp'."
        )
    names = dict(zip(record.kinds, record.names, strict=True))
    spared = names.get(OUTCOME if "treatment bridge" in weak else WEIGHTED)
    if len(weak) == 1 and spared:
        advice += f" {spared} does not use that bridge."
    return (
        f"Weak proxies barely identify the {found}. The estimates lean toward the confounded ones, "
        f"and their intervals may be far too narrow. {advice}"
    )


def add_remarks(record: Record, system: System, dataset: Dataset) -> None:
    """Attach the warnings and the notes that depend on the solution."""
    diagnostics, design = record.diagnostics, system.design
    if diagnostics.weak:
        record.alerts["weak"] = _weak_alert(record, design)
    if diagnostics.imbalanced:
        record.alerts["balance"] = (
            f"The treatment bridge leaves more imbalance than sampling noise "
            f"({diagnostics.imbalance}), so the weighting estimate is biased and the robust one "
            "rests on the outcome bridge. Add terms to treatment_bridge, or use its default."
        )
    if system.mapping is not None and system.mapping.report.trouble:
        record.alerts["projection"] = " ".join(system.mapping.report.trouble)
    if record.kinds == [OUTCOME]:
        return
    if "balance" in dataset.request.working:
        record.notes += dropped_note(
            "the balance equations", design.balance, system.balance.dropped
        )
    if "treatment_bridge" in dataset.request.working:
        dropped = system.weights.span.dropped
        record.notes += dropped_note("the treatment bridge", design.index, dropped)
    if system.target.extrapolates:
        record.notes.append(
            "Balance equations that no weights can meet, as for a level seen in one arm only, are "
            "dropped, and the rows concerned are given the average effect of the others."
        )
    values = dict(zip(record.kinds, record.values, strict=True))
    if {WEIGHTED, ROBUST} <= set(values):
        scale = np.linalg.norm(system.sample.coordinates(np.array([system.layout.outcome]), 1))
        if abs(values[WEIGHTED] - values[ROBUST]) < 1e-9 * scale:
            record.notes.append(
                f"{record.names[-1]} equals {record.names[-2]} because the weights balance every "
                "term of the outcome bridge exactly."
            )
