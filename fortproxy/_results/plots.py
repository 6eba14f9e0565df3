"""The figures. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fortproxy._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAIN, _WARNING, _QUIET = "#0b5394", "#d55e00", "0.55"


def _axes(ax: "Axes | None", n_labels: int = 0) -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.8, max(3.6, 1.3 + 0.19 * n_labels)), layout="constrained")[1]


def _literal(labels: Any) -> list[str]:
    return [str(label).replace("$", r"\$") for label in labels]


def _legend(ax: "Axes") -> None:
    from matplotlib.transforms import ScaledTranslation

    # Under the axis label, clear of the data and of any title that the user adds.
    below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=3, frameon=False
    )


def path(table: pd.DataFrame, estimator: str, ax: "Axes | None") -> "Axes":
    """Estimates and intervals along a path, with the weak fits hollow and dashed."""
    ax = _axes(ax)
    places = np.arange(len(table))
    for weak, colour, label in ((False, _MAIN, "well identified"), (True, _WARNING, "weak")):
        chosen = (table.weak == weak).to_numpy()
        if chosen.any():
            rows = table[chosen]
            style: Any = "dashed" if weak else "solid"
            ax.vlines(places[chosen], rows.conf_low, rows.conf_high, colour, style)
            fill = "white" if weak else colour
            ax.plot(places[chosen], rows.estimate, "o", color=colour, mfc=fill, label=label)
    ax.set_xticks(places, _literal(table.index))
    ax.set(xlim=(-0.5, len(table) - 0.5), xlabel=table.index.name.replace("_", " "))
    ax.set_ylabel(f"{estimator} estimate and interval")
    _legend(ax)
    return ax


def forest(table: pd.DataFrame, union: list[tuple[float, float]], ax: "Axes | None") -> "Axes":
    """Each subset's set. An arrow marks a set, or an estimate, that runs off the axis."""
    ax = _axes(ax, len(table))
    ends = [end for intervals in table.intervals for pair in intervals for end in pair]
    points = np.array([*ends, *table.estimate])
    points = points[np.isfinite(points)]
    # A few nearly unbounded sets must not squeeze all the others into a line.
    first, third = np.quantile(points, [0.25, 0.75])
    reach = 3 * (third - first) or 1.0
    low, high = max(points.min(), first - reach), min(points.max(), third + reach)
    low, high = low - 0.08 * (high - low or 1), high + 0.08 * (high - low or 1)
    for position, pair in enumerate(np.clip(union, low, high)):
        ax.axvspan(*pair, color=_MAIN, alpha=0.1, lw=0, label=None if position else "union")
    for place, intervals in enumerate(table.intervals):
        for start, stop in intervals:
            ax.plot(np.clip([start, stop], low, high), [place, place], color=_MAIN, lw=1.3)
            for beyond, edge, marker in ((start < low, low, "<"), (stop > high, high, ">")):
                if beyond:
                    ax.plot(edge, place, marker, color=_MAIN, ms=4, clip_on=False)
    for rejected, marker, colour in ((False, "o", _MAIN), (True, "x", _WARNING)):
        if len(places := np.flatnonzero(table.rejected == rejected)):
            label = "rejected" if rejected else "not rejected"
            estimates = table.estimate.iloc[places].clip(low, high)
            ax.plot(estimates, places, marker, color=colour, ms=5, label=label, clip_on=False)
    ax.set_yticks(range(len(table)), _literal(table.index), fontsize="small")
    ax.set(xlim=(low, high), ylim=(len(table) - 0.4, -0.6), xlabel="average effect")
    ax.set_ylabel("candidates taken as valid")
    _legend(ax)
    return ax


def balance(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Standardised differences before and after weighting."""
    ax = _axes(ax, len(table))
    places = np.arange(len(table))
    ax.axvspan(-0.1, 0.1, color="0.93", lw=0)
    ax.axvline(0, color=_QUIET, lw=0.8)
    ax.hlines(places, table.before, table.after, color="0.8", lw=1)
    ax.plot(table.before, places, "o", color=_WARNING, mfc="white", label="before weighting")
    ax.plot(table.after, places, "o", color=_MAIN, ms=5, label="after weighting")
    ax.set_yticks(places, _literal(table.index), fontsize="small")
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel="treated minus untreated, in standard deviations")
    _legend(ax)
    return ax


def draws(values: Array, estimate: float, interval: Array, name: str, ax: "Axes | None") -> "Axes":
    """A histogram of bootstrap draws."""
    ax = _axes(ax)
    ax.hist(values, bins=min(60, max(10, int(np.sqrt(len(values))))), color="0.75", ec="white")
    ax.axvline(estimate, color=_MAIN, label="estimate")
    for end, label in zip(interval, ("95% percentile interval", None), strict=True):
        ax.axvline(end, color=_MAIN, ls="dashed", lw=1, label=label)
    ax.set(xlabel=f"bootstrap draws of {name}", ylabel="replicates")
    _legend(ax)
    return ax
