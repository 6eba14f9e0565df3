"""The curves and products that an automatic basis may add, and a quick screen of them all."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from fortproxy._design.curves import RESOLUTIONS, curve, curve_atom, knots_of
from fortproxy._design.main_effects import main_effects
from fortproxy._design.terms import Atom, Term
from fortproxy._linalg.factor import orthonormalise
from fortproxy._typing import Array, Selection

LEVEL = 0.005
"""The chance that one response calls for a needless curve; likewise a product, and a tensor."""
PLAIN_LEVEL = 0.01
_SCREEN_MARGIN = 0.7
_ROWS_PER_SPLINE_COLUMN = 20
_BINS = (1 - np.cos(np.linspace(0, np.pi, 62)[1:-1])) / 2  # quantiles, finer in the tails
_CHUNK_ROWS = 8192

LINEAR, SQUARE = 0, -1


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
        bins = np.searchsorted(_BINS, np.cumsum(shares) - shares / 2)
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


class Dictionary:
    """Curves of each variable and products of pairs, with at most `max_candidates` in a term."""

    def __init__(
        self,
        covariates: list[Term],
        candidates: list[Term],
        max_candidates: int,
        rows: Selection,
        shares: Array,
    ) -> None:
        roles = [(covariates, False), (candidates if max_candidates else [], True)]
        variables = (
            Variable(atom, rows, shares, is_candidate)
            for terms, is_candidate in roles
            for atom in main_effects(terms, rows)
        )
        self.variables = sorted((v for v in variables if v.varies), key=lambda v: v.atom.label)
        self._curved = [variable for variable in self.variables if variable.sizes]
        self._shares, self._max_candidates = shares, max_candidates
        self._shapes = [(v, LINEAR) for v in self.variables] + [(v, 1) for v in self._curved]

    def screen(
        self,
        responses: Array,
        chosen: Collection[Block],
        alone: float = 1.0,
        covariates_only: bool = False,
    ) -> list[Block]:
        """The blocks that may predict any of these residuals, the most promising first.

        The statistics assume independent rows of equal variance, and allow for no other control,
        so they are inflated before `merits` judges them.
        """
        if not self.variables:
            return []
        scales = np.sqrt(_SCREEN_MARGIN * responses**2 @ self._shares)
        weighted = responses * self._shares / scales[:, None]
        found = [
            *self._screen_curves(weighted, chosen, alone),
            *self._screen_pairs(weighted, alone),
        ]
        found.sort(key=lambda pair: -pair[0])
        return [
            block
            for _, block in found
            if not (covariates_only and any(v.is_candidate for v, _ in block.shapes))
        ]

    @cached_property
    def _membership(self) -> sparse.csc_array:
        """A row for each bin of each variable that has curves."""
        count, size, width = len(self._curved), len(self._shares), len(_BINS) + 1
        bins = np.column_stack([v.bins + k * width for k, v in enumerate(self._curved)]).ravel()
        entries = (np.ones(len(bins)), bins, count * np.arange(size + 1))
        return sparse.csc_array(entries, shape=(count * width, size))

    def _screen_curves(
        self, weighted: Array, chosen: Collection[Block], alone: float
    ) -> Iterator[tuple[float, Block]]:
        if not self._curved:
            return
        sums = (self._membership @ weighted.T).reshape(len(self._curved), -1, len(weighted))
        sums /= np.linalg.norm(self._shares)
        level = LEVEL / sum(1 + len(variable.sizes) for variable in self._curved)
        present = [shape for block in chosen for shape in block.shapes]
        for variable, own in zip(self._curved, sums, strict=True):
            start = max([0, *(shape for other, shape in present if other is variable)])
            shapes = np.array([SQUARE, *(size for size in variable.sizes if size > start)])
            squares = (variable.contrasts @ own[: variable.contrasts.shape[1]]) ** 2
            splines = np.cumsum(squares[1 + start :], axis=0)[shapes[1:] - start - 1]
            statistics, df = np.vstack([squares[:1], splines]).T, np.maximum(shapes - start, 1)
            ratios = merits(statistics, df, level, alone).max(axis=0)
            # A finer spline waits until its further columns have shown some promise.
            finest = np.argmax((ratios - 1) * critical_values(level)[df])
            for shape, ratio in zip(shapes[: finest + 1].tolist(), ratios, strict=False):
                if ratio > 1:
                    yield ratio, Block(((variable, shape),), level)

    @cached_property
    def _standardised(self) -> Array:
        values = np.empty((len(self._shapes), len(self._shares)), dtype=np.float32)
        for row, (variable, shape) in zip(values, self._shapes, strict=True):
            row[:] = variable.standardised(shape)
        return values

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        for start in range(0, len(self._shares), _CHUNK_ROWS):
            where = slice(start, start + _CHUNK_ROWS)
            yield where, self._standardised[:, where]

    @cached_property
    def _pairs(self) -> list[tuple[Array, Array, Array]]:
        """For the products and for the tensors: each one's two shapes, and its sum's variance."""
        size, sources = len(self._shares), [v.atom.variables for v, _ in self._shapes]
        source = np.array([sources.index(each) for each in sources])
        n_candidates = np.array([int(variable.is_candidate) for variable, _ in self._shapes])
        allowed = (source[:, None] != source) & (
            n_candidates[:, None] + n_candidates <= self._max_candidates
        )
        first, second = np.nonzero(np.triu(allowed))
        gram = np.zeros(allowed.shape)
        for where, values in self._chunks():
            squares = values * values * (self._shares[where] * size).astype(np.float32)
            gram += squares @ squares.T
        variances = np.maximum(gram[first, second], 1e-12) / size**2
        plain = second < len(self.variables)
        return [(first[k], second[k], variances[k]) for k in (plain, ~plain) if k.any()]

    def _screen_pairs(self, weighted: Array, alone: float) -> Iterator[tuple[float, Block]]:
        """Every product's sum with a response is an entry of one weighted Gram matrix."""
        sums = np.zeros((len(weighted), len(self._shapes), len(self._shapes)))
        for where, values in self._chunks():
            for total, response in zip(sums, weighted[:, where].astype(np.float32), strict=True):
                total += (values * response) @ values.T
        for first, second, variances in self._pairs:
            level = LEVEL / len(first)
            ratios = merits(sums[:, first, second] ** 2 / variances, 1, level, alone).max(axis=0)
            for k in np.flatnonzero(ratios > 1):
                shapes = [self._shapes[first[k]], self._shapes[second[k]]]
                shapes.sort(key=lambda shape: shape[0].atom.label)
                yield ratios[k], Block(tuple(shapes), level)


@lru_cache(maxsize=64)
def critical_values(level: float) -> Array:
    """Of the chi-square distribution, by degrees of freedom."""
    return np.append(np.inf, chdtri(np.arange(1, len(RESOLUTIONS) + 1), level))


def merits(statistics: Array, df: Array | int, level: float, alone: float) -> Array:
    """Statistics (responses, ...) over their critical value; above 1 they call for a block.

    The first response is the outcome's residual. Where even a plain 1% test sees nothing in it,
    the others must be `alone` times as large.
    """
    ratios = statistics / critical_values(level)[df]
    return np.where(statistics[0] > critical_values(PLAIN_LEVEL)[df], ratios, ratios / alone)
