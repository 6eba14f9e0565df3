"""What an automatic basis may add: shapes of one variable, and products of shapes of two."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fortproxy._design.curves import RESOLUTIONS, curve, curve_atom, knots_of
from fortproxy._design.terms import Atom, Term
from fortproxy._linalg.factor import orthonormalise
from fortproxy._typing import Array, Selection

LINEAR, SQUARE = 0, -1
N_BINS = 61
_EDGES = (1 - np.cos(np.linspace(0, np.pi, N_BINS + 1)[1:-1])) / 2  # quantiles, finer in the tails
_ROWS_PER_SPLINE_COLUMN = 20


class Variable:
    """A numeric column, or the indicator of one level, on the rows that are screened.

    A *shape* of it is `LINEAR`, `SQUARE`, or a positive number of spline columns.
    """

    def __init__(self, atom: Atom, rows: Selection, shares: Array, is_candidate: bool) -> None:
        self.atom, self.is_candidate, self._shares = atom, is_candidate, shares
        self.values = np.asarray(atom.values[rows], dtype=float)
        low, high = self.values.min(), self.values.max()
        self.varies = low < high
        self._curves: dict[int, Atom] = {}
        self.sizes: list[int] = []
        if atom.values.dtype == float and ((self.values > low) & (self.values < high)).any():
            self._fit_splines()

    def _fit_splines(self) -> None:
        """Set the knots, and orthonormal contrasts of bins that stand in for the columns."""
        distinct, codes = np.unique(self.values, return_inverse=True)
        shares = np.bincount(codes, self._shares)
        knots = knots_of(distinct, shares)
        bins = np.searchsorted(_EDGES, np.cumsum(shares) - shares / 2)
        bins = np.cumsum(np.diff(bins, prepend=bins[0]) > 0)
        totals = np.bincount(bins, shares)
        means, root = np.bincount(bins, shares * distinct) / totals, np.sqrt(totals)

        def contrasts(columns: Array) -> tuple[Array, Array]:
            matrix = (np.vstack([np.ones(len(means)), means, columns]) * root).T
            basis, _, kept = orthonormalise(matrix, 1e3 * np.linalg.norm(matrix, axis=0))
            return basis[:, kept >= 2].T / root, kept[kept >= 2] - 2

        affordable = np.cumsum(np.bincount(RESOLUTIONS)) * _ROWS_PER_SPLINE_COLUMN <= len(codes)
        usable = affordable[RESOLUTIONS] & (np.diff(knots) != 0).all(axis=1)
        splines, kept = contrasts(curve(means, knots[usable].T[..., None]))
        square = contrasts((means - totals @ means) ** 2)[0]
        if len(kept) and len(square):
            self.bins, self.contrasts = bins[codes], np.vstack([square, splines])
            self._knots = knots[usable][kept]
            self.sizes = np.unique(np.cumsum(np.bincount(RESOLUTIONS[usable][kept]))).tolist()
            self.sizes = [size for size in self.sizes if size]

    def standardised(self, shape: int = LINEAR) -> Array:
        """The variable, or what its first spline column adds to it, with mean 0 and variance 1."""
        values = self.column(shape)
        if shape != LINEAR:
            line = self.standardised()
            values = values - line * (self._shares @ (line * values))
        values = values - self._shares @ values
        return values / np.sqrt(self._shares @ values**2)

    def column(self, number: int) -> Array:
        """The variable, its square, or the spline column of this number, counted from 1."""
        if number > 0:
            return curve(self.values, self._knots[number - 1])
        return self.values if number == LINEAR else self.values**2

    def term(self, number: int) -> Term:
        """The same as a term, on all of the design's rows."""
        if number <= 0:
            return (self.atom,) if number == LINEAR else (self.atom, self.atom)
        if number not in self._curves:
            name = f"spline({self.atom.label})[{number}]"
            self._curves[number] = curve_atom(self.atom, self._knots[number - 1], name)
        return (self._curves[number],)


Column = tuple[tuple[Variable, int], ...]
"""A product of `Variable.column`s."""


@dataclass(frozen=True)
class Block:
    """A shape of one variable, or a product of shapes of two. `level` is that of its test."""

    shapes: tuple[tuple[Variable, int], ...]
    level: float

    @cached_property
    def columns(self) -> list[Column]:
        """Its columns, with the lower-order ones that make their span free of any origin."""
        found: list[Column] = [()]
        for variable, shape in self.shapes:
            numbers = [LINEAR, SQUARE] if shape == SQUARE else range(shape + 1)
            found += [(*column, (variable, number)) for column in found for number in numbers]
        return found[1:]

    @property
    def name(self) -> str:
        """As a formula might write it. A spline's `df` counts the linear term."""
        forms = {LINEAR: "{}", SQUARE: "{}**2"}
        return ":".join(
            forms.get(shape, "spline({}, df={})").format(variable.atom.label, shape + 1)
            for variable, shape in self.shapes
        )
