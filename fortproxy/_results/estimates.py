"""Named estimates with a joint covariance, and the inference that follows from those alone."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from statsmodels.stats.contrast import ContrastResults

from fortproxy._design.formulas import linear_constraint
from fortproxy._exceptions import check_alpha
from fortproxy._inference.wald import wald_test
from fortproxy._results.tables import Number, Panel, Table, number
from fortproxy._typing import Array


class Estimates:
    """Estimates with standard errors, under the attribute names of statsmodels.

    Subgroup effects and the bridges' coefficients come in this form, and `Results` extends it.
    """

    _df: float | None = None

    def __init__(
        self, title: str, names: list[str], values: Array, covariance: Array, notes: list[str]
    ) -> None:
        self._title, self._names, self._values = title, names, values
        self._given_covariance, self._notes = covariance, notes

    def _covariance(self) -> Array:
        return self._given_covariance

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._values)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(np.sqrt(self._covariance().diagonal()))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the normal distribution."""
        return 2 * ndtr(-self.tvalues.abs())

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance of the estimates."""
        return pd.DataFrame(self._covariance(), self._names, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        check_alpha(alpha)
        margin = ndtri(1 - alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each estimate, with its standard error, test and interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        low, high = self.conf_int(alpha).T.to_numpy()
        columns = {"estimate": self.params, "std_error": self.bse, "statistic": self.tvalues}
        return pd.DataFrame(
            {**columns, "p_value": self.pvalues, "conf_low": low, "conf_high": high}
        )

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear restrictions one at a time.

        A contrast of two estimators that are the same number has statistic 0 and p-value 1.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels: ``"fPOR = fPMR"``, a matrix R, or ``(R, q)``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, null = linear_constraint(self._names, r_matrix)
        covariance, effect = self._covariance(), matrix @ self._values
        tests = [
            wald_test(row[None], value[None], self._values, covariance)
            for row, value in zip(matrix, null, strict=True)
        ]
        statistics = np.copysign(np.sqrt([test.statistic for test in tests]), effect - null)
        variances = np.einsum("ij,jk,ik->i", matrix, covariance, matrix)
        errors = np.sqrt(np.where([test.df for test in tests], variances, 0.0))
        return ContrastResults(
            effect=effect, statistic=statistics, sd=errors, df_denom=None, distribution="norm"
        )

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> ContrastResults:
        """Test linear restrictions jointly, with as many degrees of freedom as they have rank.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As for `t_test`; separate restrictions by commas.
        scalar : bool
            As in statsmodels, False gives the statistic as a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        test = wald_test(
            *linear_constraint(self._names, r_matrix), self._values, self._covariance()
        )
        result = ContrastResults(
            chi2=test.statistic,
            statistic=test.statistic if scalar else np.array([[test.statistic]]),
            df_denom=test.df,
            distribution="chi2",
            dist_args=(test.df,),
        )
        result.pvalue = np.float64(test.pvalue)
        return result

    def summary(self, alpha: float = 0.05) -> Table:
        """The estimates as a printable table.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        return Table(self._title, [self._panel(alpha)], list(self._notes))

    def _panel(self, alpha: float) -> Panel:
        header = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        rows = [
            [name, *(number(v, d) for v, d in zip(row, (4, 4, 3, 3, 4, 4), strict=True))]
            for name, row in zip(self._names, Estimates.tidy(self, alpha).to_numpy(), strict=True)
        ]
        return Panel([Number(cell) if cell.startswith("[") else cell for cell in header], rows)
