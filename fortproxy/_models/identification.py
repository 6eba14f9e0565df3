"""Checks that a proximal design can identify anything, and notes on what it had to drop."""

import numpy as np

from fortproxy._design.dataset import Dataset
from fortproxy._design.terms import label_of
from fortproxy._equations.proximal import System
from fortproxy._exceptions import warn
from fortproxy._linalg.span import Span
from fortproxy._models.base import dropped_note


def check_roles(system: System) -> None:
    """Refuse a treatment, candidate or outcome proxy that repeats the variables before it."""
    design, layout, sample = system.design, system.layout, system.sample
    owners = [("The treatment", design.treatment.name)]
    owners += [("The candidate", k) for k, terms in design.candidates.items() for _ in terms]
    owners += [("The outcome proxy", min(term[0].variables)) for term in design.proxies]
    columns = np.concatenate([[layout.treatment], layout.candidates, layout.proxies])
    n_controls = sample.rank_of_first(1 + len(design.covariates))
    informative = {owners[position] for position in Span(sample, columns, n_controls).kept}
    for position, (role, name) in enumerate(owners):
        if (role, name) not in informative:
            alone = Span(sample, columns[position : position + 1], n_controls).rank == 0
            others = "the covariates" if alone else "the treatment, other proxies and covariates"
            raise ValueError(
                f"{role} {name!r} is collinear with {others}, so it adds nothing to them. Remove "
                "it, or the variable that duplicates it."
            )


def check_instruments(system: System) -> None:
    """Refuse an outcome bridge with more terms than instruments."""
    design = system.design
    system.outcome_contrast  # noqa: B018 (refuses a treatment that the projection removes)
    if system.instruments.rank >= system.outcome_terms.rank:
        return
    lost = [label_of(design.instruments[position]) for position in system.instruments.dropped]
    removed = f" It removes {', '.join(lost[:8])}." if lost else ""
    raise ValueError(
        f"Too few instruments: the outcome bridge has {system.outcome_terms.rank} terms, and the "
        f"projection leaves {system.instruments.rank} instrument(s).{removed} Add candidates, add "
        f"instruments that hold the treatment or more than K - gamma = {design.max_invalid} "
        "candidates, or use fewer outcome proxies."
    )


def design_notes(system: System, dataset: Dataset) -> list[str]:
    """What was dropped from the covariates, the basis and the outcome bridge's equations."""
    design, sample = system.design, system.sample
    n_first = 1 + len(design.covariates)
    dependent = np.setdiff1d(np.arange(len(design.basis)), sample.independent)
    notes = dropped_note("the covariates", design.basis, dependent[dependent < n_first])
    notes += dropped_note("the projection", design.basis, dependent[dependent >= n_first])
    notes += dropped_note("the outcome bridge", design.outcome_bridge, system.outcome_terms.dropped)
    notes += dropped_note("the instruments", design.instruments, system.instruments.dropped)
    kept = [design.instruments[position] for position in system.instruments.kept]
    if "instruments" in dataset.request.working and (
        doubtful := [label_of(term) for term in kept if design.is_removed(term)]
    ):
        notes.append(
            f"The instruments {', '.join(doubtful[:8])} use at most K - gamma candidates, so they "
            "are valid only if the residual function is right."
        )
        warn(notes[-1])
    return notes
