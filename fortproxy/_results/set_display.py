"""The tables and figures of confidence sets.

`what` names the effect, as `effects.quantity` does. With `ratio`, the set holds its logarithm.
"""

from typing import TYPE_CHECKING

import numpy as np

from fortproxy._exceptions import whole_number
from fortproxy._results import plots
from fortproxy._results.cells import Panel, level, number, on_scale, set_scale, set_text, suited
from fortproxy._results.tables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fortproxy._results.sets import ConfidenceSet, UnionConfidenceSet

_USUAL_DIGITS = 3


def subset_table(found: "UnionConfidenceSet", digits: int, what: str = "average effect") -> Table:
    """Each subset's estimate, strength, test and set, in the order of the estimates."""
    table, digits = found.subsets, whole_number(digits, "digits", 0, 15)
    errors = [set_scale(pieces) for pieces in table.intervals]
    errors = [error for error in errors if np.isfinite(error)] or [table.estimate.abs().max()]
    form = suited(errors, _USUAL_DIGITS, None if digits == _USUAL_DIGITS else digits)
    labels, which = plots.subset_labels(list(table.candidates))
    table = table.assign(label=labels).sort_values("estimate", kind="stable")
    rows = [
        [
            row.label,
            form(row.estimate),
            number(row.strength, 1),
            number(row.j_pvalue, 3),
            set_text(row.intervals, form),
        ]
        for row in table.itertuples()
    ]
    header = [which.capitalize(), "Estimate", "F", "J p-value", "Confidence set"]
    title = f"The {what}, by subset of the candidates"
    cramped = (~table.rejected & (table.j_pvalue < 2 * found.alpha)).any()
    caution = ["Where the J p-value is small, a set is narrow for want of fit, and not precise."]
    return Table(title, [Panel(header, rows)], found._sentences() + caution * bool(cramped))


def subset_plot(
    found: "UnionConfidenceSet",
    ax: "Axes | None",
    what: str = "average effect",
    ratio: bool = False,
) -> "Axes":
    """Each subset's set, over their union."""
    label = f"{what}, with {level(found.alpha)} sets"
    return plots.forest(found.subsets, found.intervals, ax, label, ratio)


def set_plot(
    found: "ConfidenceSet", ax: "Axes | None", what: str = "average effect", ratio: bool = False
) -> "Axes":
    """One set, with the estimate of the best-fitting candidates if it has one."""
    estimate = np.nan if found.estimate is None else found.estimate
    pieces = [(on_scale(low, ratio), on_scale(high, ratio)) for low, high in found.intervals]
    entry = plots.Entry(f"{level(found.alpha)} set", on_scale(estimate, ratio), None, pieces)
    return plots.effects([entry], what, ax, ratio=ratio, names=("best-fitting candidates", ""))
