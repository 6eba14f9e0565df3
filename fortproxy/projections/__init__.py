"""Maps from functions of (Z, A, X) into H_gamma, the functions that no invalid proxy predicts."""

from fortproxy.projections._alternating import Alternating
from fortproxy.projections._change_of_measure import ChangeOfMeasure
from fortproxy.projections._cross_fitted import CrossFitted
from fortproxy.projections._identity import Identity
from fortproxy.projections._least_squares import LeastSquares

_DEFAULT = LeastSquares()

__all__ = ["Alternating", "ChangeOfMeasure", "CrossFitted", "Identity", "LeastSquares"]
