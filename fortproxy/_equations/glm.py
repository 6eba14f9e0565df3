"""A generalised linear model as a block of the stack."""

import warnings
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from fortproxy._exceptions import EstimationError
from fortproxy._linalg.sample import RowFunction, Sample
from fortproxy._linalg.span import Span
from fortproxy._typing import Array

_CERTAIN = 1e-8


class GLMScores:
    """The score equations of a statsmodels GLM, on an orthonormal basis of its terms."""

    def __init__(self, name: str, sample: Sample, span: Span, response: Array, family: Any) -> None:
        self.name, self.span, self.family = name, span, family
        self.design, self._shares = sample.combine(span.on_columns()), sample.shares
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # convergence and separation are checked below
            self._model = GLM(response, self.design.T, family, var_weights=sample.shares)
            try:
                fit = self._model.fit(tol=1e-13, rtol=1e-13, scale=1.0, wls_method="qr")
            except (ValueError, np.linalg.LinAlgError) as error:
                raise EstimationError(f"The {name} could not be fitted: {error}") from None
            self.params, self.mean = fit.params, fit.mu
        self.certain = np.zeros(len(response), dtype=bool)
        if isinstance(family, families.Binomial):
            self.certain = np.minimum(self.mean, 1 - self.mean) < _CERTAIN
        if self.certain.all():
            raise EstimationError(
                f"Perfect separation in the {name}: its terms predict every row's response. "
                "Remove the covariates that determine it."
            )
        if not fit.converged:
            raise EstimationError(f"The {name} did not converge. Simplify it.")

    def predict(self, design: Array) -> tuple[Array, Array]:
        """The mean on a design, and its derivative in the index."""
        index = self.params @ design
        return self.family.link.inverse(index), self.family.link.inverse_deriv(index)

    def jacobian(self) -> Array:
        second_derivative = self._model.hessian_factor(self.params, scale=1.0, observed=True)
        return -(self.design * second_derivative) @ self.design.T

    def upstream(self, direction: Array) -> dict[str, Array]:
        return {}

    def scores(self, direction: Array) -> RowFunction:
        error = self._model.score_factor(self.params, scale=1.0) / self._shares
        return lambda rows: direction.T @ self.design[:, rows.where] * error[rows.where]
