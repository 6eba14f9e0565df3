"""Several fits side by side, as a table for a paper."""

import math
from collections.abc import Iterable, Mapping, Sequence

from fortproxy._exceptions import check_alpha, whole_number
from fortproxy._results.base import ModelResults as Results
from fortproxy._results.summary import describe_covariance
from fortproxy._results.tables import Number, Panel, Table, number

_STARS = (0.1, 0.05, 0.01)
_WEAK_NOTE = (
    "Weak proxies in {}: the estimates lean toward the confounded ones, and their intervals may "
    "be far too narrow."
)
STRENGTH_NOTE = "Strength is the smallest first-stage F statistic of either bridge."


def compare(
    results: Mapping[str, Results] | Sequence[Results],
    *,
    estimators: Sequence[str] | str | None = None,
    show: str = "se",
    stars: bool = False,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    alpha: float = 0.05,
    title: str = "",
    notes: Sequence[str] | str = (),
) -> Table:
    """Put fits side by side, one column each.

    Under the estimates stand n, K, gamma and the strength of identification, and the outcome,
    treatment or weighting if those differ between the fits. A fit's warnings,
    weak proxies among them, become notes.

    Parameters
    ----------
    results : dict or list of Results
        The fits, under their column headings. A list is numbered.
    estimators : list of str, optional
        The rows to show, in order; by default all. "ATE" stands for each fit's headline.
    show : {"se", "ci"}
        Standard errors or confidence intervals under the estimates.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    labels : dict, optional
        New names for rows or columns, such as ``{"fPMR": "Multiply robust", "n": "Patients"}``.
    digits : int, optional
        Decimals of the estimates; by default 3, or more if a standard error needs them.
    alpha : float
        One minus the level of the intervals.
    title : str
        The heading or caption.
    notes : str or list of str
        Your own notes, after the automatic ones.

    Returns
    -------
    Table
        With `as_text`, `as_latex`, `as_html`, `as_markdown`, `as_csv` and `to_frame`.
    """
    fits = named_fits(results)
    if show not in ("se", "ci"):
        raise ValueError(f"show must be 'se' or 'ci'; got {show!r}.")
    check_alpha(alpha)
    digits = decimals(digits, 3, fits.values())
    known = list(dict.fromkeys(name for fit in fits.values() for name in fit.params.index))
    wanted = [estimators] if isinstance(estimators, str) else list(estimators or known)
    if unknown := [name for name in wanted if name not in (*known, "ATE")]:
        raise ValueError(f"No fit has the estimator {unknown[0]!r}; they have {known}.")
    rows: list[list[str]] = []
    for name in wanted:
        pairs = [_cells(fit, name, show, stars, digits, alpha) for fit in fits.values()]
        rows += [[name, *(top for top, _ in pairs)], ["", *(bottom for _, bottom in pairs)]]
    footer = _footer(list(fits.values()))
    renamed = {str(old): str(new) for old, new in (labels or {}).items()}
    if unknown := sorted(set(renamed) - {*fits, *known, *wanted, *(row[0] for row in footer)}):
        raise ValueError(f"labels renames {unknown[0]!r}, which is no row or column of the table.")
    footer = [row for row in footer if any(row[1:])]
    body = [[renamed.get(label, label), *cells] for label, *cells in rows + footer]
    columns = [renamed.get(label, label) for label in fits]
    fits = (
        dict(zip(columns, fits.values(), strict=True)) if len(set(columns)) == len(fits) else fits
    )
    automatic = [uncertainty_note(fits, alpha if show == "ci" else None)]
    automatic += ["* p < 0.1, ** p < 0.05, *** p < 0.01."] if stars else []
    automatic += [STRENGTH_NOTE] if footer[-1][0] == "Strength" else []
    panel = Panel(["", *columns], body, "l" + "c" * len(columns), (len(rows),))
    own = [notes] if isinstance(notes, str) else list(notes)
    return Table(title, [panel], [*automatic, *warning_notes(fits), *own])


def named_fits(results: Mapping[str, Results] | Sequence[Results]) -> dict[str, Results]:
    """Fits under text labels."""
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, Sequence) else [results]
        results = {f"({position})": fit for position, fit in enumerate(listed, 1)}
    if not results or not all(isinstance(fit, Results) for fit in results.values()):
        raise ValueError("Give a dict or list of fortproxy results, as returned by model.fit().")
    return {str(label): fit for label, fit in results.items()}


def decimals(digits: int | None, usual: int, fits: Iterable[Results]) -> int:
    """The user's digits, or enough to show two of the smallest standard error."""
    if digits is not None:
        return whole_number(digits, "digits", 0, 15)
    smallest = min((se for fit in fits for se in fit.bse if se > 0), default=1.0)
    return min(max(usual, 1 - math.floor(math.log10(smallest))), 15)


def interval(fit: Results, name: str, digits: int, alpha: float) -> Number:
    """An estimator's interval in parentheses."""
    low, high = fit.conf_int(alpha).loc[name]
    return Number(f"({number(low, digits)}, {number(high, digits)})")


def strength(fit: Results) -> Number:
    """The weaker bridge's F statistic, marked if the fit is flagged."""
    bridges = fit.diagnostics._strengths()
    text = number(fit.diagnostics.strength, 1) if bridges else ""
    return Number(f"{text} (weak)".strip() if fit.diagnostics.weak else text)


def uncertainty_note(fits: dict[str, Results], alpha: float | None) -> str:
    """What stands in parentheses, and how it was computed."""
    methods: dict[str, list[str]] = {}
    for label, fit in fits.items():
        methods.setdefault(describe_covariance(fit._record), []).append(label)
    how = "; ".join(
        method if len(methods) == 1 else f"{method} for {', '.join(labels)}"
        for method, labels in methods.items()
    )
    what = "Standard errors" if alpha is None else f"{100 * (1 - alpha):g}% confidence intervals"
    return f"{what} in parentheses ({how})."


def warning_notes(fits: dict[str, Results]) -> list[str]:
    """One note that lists the weak fits, and one for each other warning."""
    weak = [label for label, fit in fits.items() if fit.diagnostics.weak]
    others: dict[str, list[str]] = {}
    for label, fit in fits.items():
        for finding in fit.diagnostics._findings:
            if finding.kind != "weak":
                others.setdefault(finding.note, []).append(label)
    notes = [_WEAK_NOTE.format("; ".join(weak))] if weak else []
    return notes + [f"{'; '.join(labels)}: {alert}" for alert, labels in others.items()]


def _cells(
    fit: Results, name: str, show: str, stars: bool, digits: int, alpha: float
) -> tuple[str, str]:
    name = fit.params.index[-1] if name == "ATE" else name
    if name not in fit.params:
        return "", ""
    marks = "*" * sum(fit.pvalues[name] < level for level in _STARS) if stars else ""
    error = Number(f"({number(fit.bse[name], digits)})")
    return (
        Number(number(fit.params[name], digits) + marks),
        error if show == "se" else interval(fit, name, digits, alpha),
    )


def _footer(fits: list[Results]) -> list[list[str]]:
    about = [fit._record.description for fit in fits]
    contexts = {
        "Outcome": [each.outcome for each in about],
        "Treated": [f"{each.treatment} = {each.treated}" for each in about],
        "Weighted": ["yes" if each.weighted else "no" for each in about],
    }
    return [
        *([key, *cells] for key, cells in contexts.items() if len(set(cells)) > 1),
        ["n", *(Number(fit.nobs) for fit in fits)],
        *([key, *(Number(each.settings.get(key, "")) for each in about)] for key in ("K", "gamma")),
        ["Strength", *map(strength, fits)],
    ]
