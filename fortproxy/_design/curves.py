"""Natural cubic splines of one variable, in nested sets of columns.

Each column is the spline with three knots whose second derivative is a triangle over them. Beside
1 and the variable, such columns span every natural cubic spline with those knots.
"""

from dataclasses import dataclass

import numpy as np

from fortproxy._design.terms import Atom, Recipe
from fortproxy._typing import Array

Knots = tuple[float, float, float]

# The quantiles that each resolution adds, each with its mirror image, so that signs cannot matter.
_ADDED = [
    [0.05, 0.5],
    [0.25],
    [0.01, 0.125, 0.375],
    [0.0025, 0.025, 0.085, 0.1875, 0.3125, 0.4375],
]
_LARGEST_TIE = 0.05


def _hierarchy() -> tuple[Array, Array]:
    """The three quantiles of each column, and the resolution at which it enters."""
    known: list[float] = []
    triples, resolutions = [], []
    for resolution, added in enumerate(_ADDED):
        inner, known = known[1:-1], sorted({*known, *added, *(1 - share for share in added)})
        for triple in zip(known, known[1:], known[2:], strict=False):
            if triple[1] not in inner:
                triples.append(triple)
                resolutions.append(resolution)
    return np.array(triples), np.array(resolutions)


_QUANTILES, RESOLUTIONS = _hierarchy()


def knots_of(distinct: Array, shares: Array) -> Array:
    """The knots (columns, 3) for a variable with these sorted, distinct values and their shares.

    They are interpolated quantiles. A value that many rows share counts for little, or most knots
    would crowd round it. Below the median they descend, so that each column is zero on the side of
    the bulk, and is not swamped by a long tail there.
    """
    shares = np.minimum(shares, _LARGEST_TIE)
    middles = np.cumsum(shares) - shares / 2
    knots = np.interp(middles[0] + _QUANTILES * (middles[-1] - middles[0]), middles, distinct)
    descending = _QUANTILES[:, 1] < 0.5
    knots[descending] = knots[descending, ::-1]
    return knots


def curve(values: Array, knots: Knots | Array) -> Array:
    """The spline that is zero up to the first knot, and linear after the last."""
    first, middle, last = knots
    position, peak = (values - first) / (last - first), (middle - first) / (last - first)
    inside = np.clip(position, 0, 1)
    past = np.maximum(inside - peak, 0)
    cubic = (inside * inside * inside - past * past * past / (1 - peak)) / (3 * peak)
    return cubic + np.maximum(position - 1, 0)


@dataclass(frozen=True)
class CurveRecipe(Recipe):
    """`curve` of what a plain recipe gives."""

    knots: Knots = (0.0, 0.5, 1.0)

    def apply(self, evaluated: Array) -> Array:
        return curve(super().apply(evaluated), self.knots)


def curve_atom(atom: Atom, knots: Array, name: str) -> Atom:
    """One spline column of a numeric atom."""
    base, (first, middle, last) = atom.recipe, knots.tolist()
    assert base is not None
    recipe = CurveRecipe(base.factor, base.column, base.scale, base.shift, (first, middle, last))
    return Atom(name, curve(atom.values, knots), atom.variables, recipe)
