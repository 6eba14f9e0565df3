"""The fitted bridge functions."""

from typing import Any

import numpy as np
import pandas as pd

from fortproxy._design.factors import caller_namespace
from fortproxy._results.estimates import Estimates
from fortproxy._results.record import BridgeRecord
from fortproxy._typing import Array


class BridgeResults(Estimates):
    """A bridge's coefficients in the units of the data, with sandwich standard errors.

    In the terms' names, ``center(z)`` is z minus its mean in the fitted rows, and ``sign(a)`` is
    2A - 1. Under the `Alternating` projection the standard errors are NaN.
    """

    def __init__(self, record: BridgeRecord, notes: list[str]) -> None:
        self._record, self._notes = record, notes
        self._title, self._names, self._values = record.title, record.names, record.values

    def _covariance(self) -> Array:
        return self._record.covariance.get()

    def predict(self, data: Any) -> pd.Series:
        """Evaluate the bridge: h(W, A, X), without the residual function, or q(Z, A, X).

        Under the linear link q includes what the projection subtracts, so on the fitted rows it
        equals `Results.balancing_weights`. Under an exponential link it is 1 + exp(index).

        Parameters
        ----------
        data : DataFrame or dict
            The columns that the bridge uses, with the treatment under its original labels.

        Returns
        -------
        Series
            On the index of `data`; NaN where a value that the bridge needs is missing.
        """
        if self._record.predictor is None:
            raise ValueError(
                "Under this projection the linear treatment bridge is defined on the fitted rows "
                "only. Read it from results.balancing_weights."
            )
        index = self._record.predictor(data, caller_namespace(1))
        return 1 + np.exp(index) if self._record.form == "exp" else index
