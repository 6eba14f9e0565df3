"""Forward selection of curves and products, for any model that has controls.

A block of the dictionary joins the controls when it predicts one of several residuals. Choosing on
those of the treatment and the instruments as well as the outcome's keeps the ordinary sandwich
valid (Belloni, Chernozhukov and Hansen 2014): what is missed is weak in both, so its bias is the
product of two small numbers.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betainccinv, chdtri

from fortproxy._design.dictionary import LINEAR, Block, Column, Dictionary
from fortproxy._design.main_effects import main_effects
from fortproxy._design.terms import Atom, Term, distinct
from fortproxy._linalg.clusters import Clusters, covariance_of_sum
from fortproxy._linalg.extension import ExtendedSample
from fortproxy._linalg.factor import orthonormalise, solve_upper, triangle_of
from fortproxy._linalg.sample import Sample
from fortproxy._typing import Array, Selection

MAX_ROUNDS = 8
_SHORTLIST_COLUMNS = 80
_MAX_COLUMNS, _ROWS_PER_COLUMN = 300, 10
_ALL_ROWS_UP_TO, _SCREENED_PER_ROOT = 40_000, 50
_ROUNDING = 1e3  # multiplies the tolerance for rank, since a triangle is updated many times


@dataclass(frozen=True)
class Screened:
    """The rows on which terms are chosen, with their weights and clusters."""

    rows: Selection
    weights: Array
    clusters: Clusters | None

    @property
    def shares(self) -> Array:
        return self.weights / self.weights.sum()

    def keeping(self, kept: Array) -> "Screened":
        """Those at these positions."""
        rows = kept if isinstance(self.rows, slice) else self.rows[kept]
        if self.clusters is None:
            return Screened(rows, self.weights[kept], None)
        codes = (np.unique(each[kept], return_inverse=True)[1] for each in self.clusters.codes)
        return Screened(rows, self.weights[kept], Clusters(tuple(codes)))

    def thinned(
        self, outcome: Atom, others: Sequence[Term], absorbed: Mapping[str, Array]
    ) -> "Screened":
        """Of many rows, about 50 sqrt(n). Rows of weight zero are left out in any case.

        A block that m rows miss in two residuals biases the estimate by at most c sqrt(n) / m
        standard errors, where c is the critical chi-square, so m need only grow like sqrt(n).
        The far digits of a row's standardised values decide, which no order, unit or sign changes.
        Small levels of an absorbed factor are kept whole, since a row alone in one says nothing.
        """
        used = self if self.weights.all() else self.keeping(np.flatnonzero(self.weights))
        size = len(used.weights)
        wanted = max(0.75 * _ALL_ROWS_UP_TO, _SCREENED_PER_ROOT * math.sqrt(size))
        if size <= _ALL_ROWS_UP_TO:
            return used
        numeric = (atom for atom in main_effects(others, used.rows) if atom.values.dtype == float)
        codes = max(absorbed.values(), key=np.max, default=np.zeros(1, dtype=int))
        levels = codes[used.rows] if codes.max() > wanted / _ROWS_PER_COLUMN else None
        key = np.zeros(size)
        for atoms in ([outcome], numeric):
            for atom in atoms:
                values = atom.values[used.rows]
                values = np.abs(values - values.mean())
                values *= 1000 * math.pi / (values.mean() or 1.0)
                key += values
            draws = key if levels is None else np.bincount(levels, key)[levels]
            kept = np.flatnonzero(draws - np.floor(draws) < wanted / size)
            # Tied rows are kept or lost together, which would distort the sample.
            if len(np.unique(key[kept].round(9))) > 0.9 * max(len(kept), 0.8 * wanted):
                return used.keeping(kept)
        return used


class Search:
    """Adds blocks of a dictionary to the controls of a sample, which is on the same rows.

    Attributes
    ----------
    sample
        The sample that it was given, with what was chosen among its controls.
    chosen
        Each block, with the name of the residual that called for it.
    full
        Whether a block that passed its test was left out for want of rows.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        sample: Sample,
        clusters: Clusters | None,
        covariates_only: bool = False,
    ) -> None:
        self.dictionary, self.sample, self._clusters = dictionary, sample, clusters
        self._covariates_only, self.full = covariates_only, False
        self.chosen: dict[Block, str] = {}
        self._columns: dict[Column, None] = {}
        n_free = sample.n_free() + sample.n_controls - len(sample.triangle)
        self._room = min(_MAX_COLUMNS, n_free // _ROWS_PER_COLUMN)
        # Absorbed effects shrink the residuals, which would inflate the statistics.
        self._freedom = sample.n_free() / sample.n_rows

    @property
    def terms(self) -> list[Term]:
        """The chosen blocks' columns, on all of the design's rows."""
        return distinct(
            sum((variable.term(number) for variable, number in column), ())
            for column in self._columns
        )

    @property
    def reasons(self) -> dict[str, str]:
        """`chosen` by name, without the blocks that later ones contain."""
        spans = {block: set(block.columns) for block in self.chosen}
        return {
            block.name: reason
            for block, reason in self.chosen.items()
            if not any(spans[block] < other for other in spans.values())
        }

    def residualise(self, values: Array) -> Array:
        """The residuals of (variables, rows) on the controls."""
        sample = self.sample
        if sample.absorbed is not None:
            values = sample.absorbed.residuals(values)
        return values - sample.combine(sample.regress(values, sample.n_controls))

    def step(self, residuals: Mapping[str, Array]) -> bool:
        """Add what predicts any of these residuals on the controls. Say whether there was any."""
        if not residuals or self._room < 1:
            return False
        names, responses = list(residuals), np.array(list(residuals.values()))
        waiting = self.dictionary.screen(responses, self._covariates_only)
        for _ in range(MAX_ROUNDS):
            blocks, columns = self._shortlist(waiting)
            if not blocks:
                break
            if self._choose_among(blocks, columns, responses, names):
                return True
        return False

    def _is_new(self, column: Column) -> bool:
        return column not in self._columns and (len(column) > 1 or column[0][1] != LINEAR)

    def _shortlist(self, waiting: list[Block]) -> tuple[dict[Block, list[int]], list[Column]]:
        """Take blocks from the head of the queue. Each gets the positions of its new columns."""
        blocks: dict[Block, list[int]] = {}
        positions: dict[Column, int] = {}
        while waiting and len(positions) < _SHORTLIST_COLUMNS:
            block = waiting.pop(0)
            if new := list(filter(self._is_new, block.columns)):
                blocks[block] = [positions.setdefault(column, len(positions)) for column in new]
        return blocks, list(positions)

    def _choose_among(
        self,
        blocks: dict[Block, list[int]],
        columns: list[Column],
        responses: Array,
        names: list[str],
    ) -> bool:
        """Greedily, by the statistic over its critical value. Residuals are updated linearly."""
        shares, count = self.sample.shares, len(columns)
        raw = np.array([math.prod(v.column(number) for v, number in each) for each in columns])
        lengths = _ROUNDING * np.sqrt((raw * raw) @ shares)
        values = np.vstack([self.residualise(raw), responses])
        # `coordinates` and `mixing` @ `values` are the variables, less what has been chosen.
        coordinates = triangle_of((values * np.sqrt(shares)).T)
        mixing, added = np.eye(len(values)), []
        floor = 1e-12 * (coordinates[:, count:] ** 2).sum(axis=0)
        while blocks:
            left = coordinates[:, count:]
            noise = np.maximum((left**2).sum(axis=0), floor) * (shares @ shares) / self._freedom
            tests = {}
            for block, own in blocks.items():
                basis, triangle, kept = orthonormalise(coordinates[:, own], lengths[own])
                if len(kept):
                    margins = ((basis.T @ left) ** 2).sum(axis=0) / noise
                    margins = margins / chdtri(len(kept), block.level) - 1
                    tests[block] = (margins, basis, triangle, np.array(own)[kept])
            blocks = {b: blocks[b] for b, test in tests.items() if test[0].max() > 0}
            for block in sorted(blocks, key=lambda b: (-tests[b][0].max().round(4), b.name)):
                del blocks[block]
                margins, basis, triangle, kept = tests[block]
                new = solve_upper(triangle, mixing[kept], transpose=True)
                on_rows, order = new @ values, np.argsort(-margins.round(4), kind="stable")
                passed = (
                    k
                    for k in order
                    if margins[k] > 0 and self._passes(on_rows, mixing[count + k] @ values, block)
                )
                if (reason := next(passed, None)) is None:
                    continue
                if len(kept) > self._room:
                    self.full = True
                    continue
                overlap = basis.T @ coordinates
                coordinates, mixing = coordinates - basis @ overlap, mixing - overlap.T @ new
                self.chosen[block] = names[reason]
                self._columns |= dict.fromkeys(columns[k] for k in kept)
                self._room -= len(kept)
                added.append(on_rows)
                break
        if added:
            self.sample = ExtendedSample(self.sample, np.vstack(added))
        return bool(added)

    def _passes(self, columns: Array, residual: Array, block: Block) -> bool:
        """The robust score test. Its statistic over the number of clusters has a beta law."""
        scores, df = columns * (residual * self.sample.shares), len(columns)
        count = self.sample.n_rows if self._clusters is None else self._clusters.count
        if count <= df:
            return False
        total, covariance = (
            scores.sum(axis=1),
            covariance_of_sum([(slice(None), scores)], self._clusters),
        )
        statistic = total @ np.linalg.lstsq(covariance, total, rcond=1e-10)[0]
        return bool(statistic > count * betainccinv(df / 2, (count - df) / 2, block.level))
