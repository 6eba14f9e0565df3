"""A fit's summary."""

import textwrap
from typing import TYPE_CHECKING

from fortproxy._results.record import Record
from fortproxy._results.tables import Panel, Table

if TYPE_CHECKING:
    from fortproxy._results.base import ModelResults

_VALUE_WIDTH = 58


def summarise(result: "ModelResults", alpha: float) -> Table:
    """The model, the estimates and the diagnostics."""
    record = result._record
    panels = [heading(record), result._panel(alpha), *result._further_panels(alpha)]
    checks = [f"{check.name}: {check.result}" for check in record.diagnostics._checks()]
    return Table(record.description.title, panels, [*result._flags(), *checks, *record.notes], 1)


def describe_covariance(record: Record) -> str:
    """How the standard errors were computed."""
    n_clusters, bootstrap = record.description.n_clusters, record.bootstrap
    parts = ["sandwich"]
    if bootstrap is not None:
        parts = ["bootstrap", f"{len(bootstrap.draws)} draws"]
        parts += [f"{100 * bootstrap.trim:g}% trimmed"] if bootstrap.trim else []
    return ", ".join(
        parts + ([f"{' by '.join(map(str, n_clusters))} clusters"] if n_clusters else [])
    )


def heading(record: Record) -> Panel:
    """The roles, the rows and the settings."""
    about, settings = record.description, record.description.settings
    entries = {"Outcome": about.outcome, "Treatment": f"{about.treatment} = {about.treated}"}
    for role, names in about.roles.items():
        entries[role.replace("_", " ").capitalize()] = ", ".join(names) or "none"
    if "gamma" in settings:
        entries["Valid proxies"] = f"at least gamma = {settings['gamma']} of K = {settings['K']}"
        entries["Link, projection"] = f"{settings['link']}, {settings['projection']}"
    if "family" in settings:
        entries["Outcome family"] = settings["family"]
    entries |= about.heading
    entries["Rows"] = (
        f"{about.nobs} used ({about.n_treated} treated), {about.n_dropped} dropped"
        + (", weighted" if about.weighted else "")
    )
    entries["Covariance type"] = describe_covariance(record)
    rows = [
        ["" if position else f"{key}:", line]
        for key, value in entries.items()
        for position, line in enumerate(textwrap.wrap(value, _VALUE_WIDTH))
    ]
    return Panel(None, rows, "ll")
