"""Fits of one model on the same rows, under a sequence of assumptions."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fortproxy._inference.wald import ChiSquareTest, sandwich, wald_test
from fortproxy._results import comparison, plots
from fortproxy._results.base import ModelResults as Results
from fortproxy._results.tables import Number, Panel, Table, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SensitivityPath:
    """The result of `gamma_path` or `outcome_proxy_path`.

    Attributes
    ----------
    results : dict
        Each step's `Results`, under its gamma or the names of its outcome proxies.
    skipped : dict
        The reason for each default step that could not be fitted.
    """

    def __init__(self, name: str, results: dict[Any, Results], skipped: dict[Any, str]) -> None:
        self._name, self.results, self.skipped = name, results, skipped
        self._first = next(iter(results.values()))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def agreement_test(self, estimator: str | None = None) -> ChiSquareTest:
        """Test that every step estimates the same effect, from their joint influence values.

        Like any Wald test it needs strong proxies; among weak fits, agreement means little.

        Parameters
        ----------
        estimator : str, optional
            By default the headline.

        Returns
        -------
        ChiSquareTest
            Its statistic is NaN if the fits have no influence values.
        """
        name, fits = self._first._estimator(estimator), self.results.values()
        differences = np.diff(np.eye(len(fits)), axis=0)
        if len(fits) < 2 or not all(hasattr(fit, "influence") for fit in fits):
            return ChiSquareTest(np.nan, len(differences))
        influence = np.array([fit.influence[name] for fit in fits])
        covariance = sandwich(influence, self._first._rows("The test").clusters)
        values = np.array([fit.params[name] for fit in fits])
        return wald_test(differences, np.zeros(len(differences)), values, covariance)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each step and estimator, with the columns of `Results.tidy` and `strength`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        frames = {
            step: fit.tidy(alpha).assign(strength=fit.diagnostics.strength)
            for step, fit in self.results.items()
        }
        return pd.concat(frames, names=[self._name]).reset_index()

    def summary(
        self,
        alpha: float = 0.05,
        digits: int | None = None,
        others: Mapping[str, Results] | Sequence[Results] | None = None,
    ) -> Table:
        """Estimates and intervals by step, laid out as Table 3 of the paper.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        digits : int, optional
            Decimals of the estimates; by default 2, or more if a standard error needs them.
        others : dict or list of Results, optional
            Fits to show under the path, such as the conventional and doubly robust ones. Each
            puts its outcome, weighting and robust estimators in those columns.

        Returns
        -------
        Table
        """
        digits = comparison.decimals(digits, 2, self.results.values())
        label = self._name.replace("_", " ")
        steps = {str(step): fit for step, fit in self.results.items()}
        below = comparison.named_fits(others) if others else {}
        columns = {each.kind: each.name for each in self._first._record.parameters}
        rows = []
        for heading, fit in [*steps.items(), *below.items()]:
            names = {each.kind: each.name for each in fit._record.parameters}
            cells = [
                Number(
                    f"{number(fit.params[names[kind]], digits)} "
                    f"{comparison.interval(fit, names[kind], digits, alpha)}"
                    if kind in names
                    else ""
                )
                for kind in columns
            ]
            rows.append([heading, *cells, comparison.strength(fit)])
        fits = {**{f"{label} = {step}": fit for step, fit in steps.items()}, **below}
        notes = [comparison.uncertainty_note(fits, alpha), comparison.STRENGTH_NOTE]
        notes += [f"{name} shows {', '.join(fit.params.index)}." for name, fit in below.items()]
        if len(steps) > 1:
            notes.append(
                f"Test that {self._first._names[-1]} is constant: {self.agreement_test()}."
            )
        notes += comparison.warning_notes(fits)
        notes += [f"{label} = {step} was not fitted. {why}" for step, why in self.skipped.items()]
        panel = Panel([label, *columns.values(), "Strength"], rows, rules=(len(steps),))
        return Table(f"Average treatment effect by {label}", [panel], notes)

    def plot(
        self, ax: "Axes | None" = None, estimator: str | None = None, alpha: float = 0.05
    ) -> "Axes":
        """Draw the estimates and their intervals, with the weak fits marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        estimator : str, optional
            By default the headline.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        matplotlib.axes.Axes
        """
        name, table = self._first._estimator(estimator), self.to_frame(alpha)
        return plots.path(table[table.estimator == name].set_index(self._name), name, ax)
