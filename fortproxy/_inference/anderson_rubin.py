"""The moments behind the two confidence sets that do not need strong proxies.

Fix the coefficients of the terms of h in W. The other terms, with l, are then an ordinary
regression, which gives the effect; the remaining instruments give moments that should be zero.
Both are linear in the fixed coefficients, and the effect's variance includes that of the means in
h(W, 1, X) - h(W, 0, X). `inversion` profiles the fixed coefficients out.
"""

import itertools
import math

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from fortproxy._design.proximal import ProximalDesign
from fortproxy._design.terms import INTERCEPT, MAX_COLUMNS, Term, TermTable, crossed, distinct
from fortproxy._equations.contrast import MeanContrast
from fortproxy._exceptions import EstimationError
from fortproxy._inference.inversion import Intervals, Problem, invert, unite
from fortproxy._inference.strength import f_statistic
from fortproxy._linalg.clusters import Clusters
from fortproxy._linalg.sample import Chunk
from fortproxy._linalg.span import Combination, Span
from fortproxy._typing import Array


def robust_intervals(design: ProximalDesign, clusters: Clusters | None, alpha: float) -> Intervals:
    """The subvector Anderson-Rubin set with the fortified instruments."""
    moments = _Moments(design, _controls(design), design.instruments, clusters)
    return invert([moments.problem([], design.instruments)[0]], alpha)[0].intervals


def union_intervals(
    design: ProximalDesign, clusters: Clusters | None, alpha: float, max_subsets: int
) -> tuple[Intervals, pd.DataFrame]:
    """The union of the sets that take each subset of gamma candidates as valid, and their table."""
    _check_subsets(design, max_subsets)
    treatment = [(design.treatment,)]
    own = {
        name: crossed(terms + crossed(treatment, terms), [INTERCEPT, *design.modifiers])
        for name, terms in design.candidates.items()
    }
    basis = _controls(design)
    shared = [term for term in basis if not design.candidates_in(term)]
    products = [(term, names) for term in basis if (names := design.candidates_in(term))]
    others = [term for term, _ in products] + [term for terms in own.values() for term in terms]
    by_arm = crossed(treatment, [INTERCEPT, *design.modifiers])
    moments = _Moments(design, shared, others + by_arm, clusters)
    subsets = list(itertools.combinations(design.candidates, design.gamma))
    built = [
        moments.problem(
            [term for term, names in products if names.isdisjoint(subset)],
            [term for name in subset for term in own[name]] + by_arm,
        )
        for subset in subsets
    ]
    solutions = invert([problem for problem, _ in built], alpha)
    rows = [
        {
            "estimate": solution.estimate,
            "lower": solution.intervals[0][0] if solution.intervals else np.nan,
            "upper": solution.intervals[-1][1] if solution.intervals else np.nan,
            "strength": strength,
            "j_statistic": solution.statistic if problem.df else np.nan,
            "j_df": problem.df,
            "j_pvalue": chdtrc(problem.df, solution.statistic) if problem.df else np.nan,
            "rejected": not solution.intervals,
            "intervals": solution.intervals,
            "candidates": subset,
        }
        for subset, (problem, strength), solution in zip(subsets, built, solutions, strict=True)
    ]
    table = pd.DataFrame(rows, pd.Index([", ".join(subset) for subset in subsets], name="valid"))
    return unite([solution.intervals for solution in solutions]), table


def _controls(design: ProximalDesign) -> list[Term]:
    """The least-squares basis, with the terms of any formulas given to an alternating one."""
    given = itertools.chain.from_iterable(design.regressions.values())
    return distinct(design.basis, filter(design.is_removed, given))


def _check_subsets(design: ProximalDesign, max_subsets: int) -> None:
    if not design.fits_union():
        raise ValueError(
            f"gamma = {design.gamma} is too small for the union set: each subset of candidates "
            f"needs as many columns as the outcome proxies, {len(design.proxies)}. Use "
            "robust_conf_set(), fewer outcome proxies or, if you believe it, a larger gamma."
        )
    if (count := math.comb(len(design.candidates), design.gamma)) > max_subsets:
        raise ValueError(
            f"K = {len(design.candidates)} and gamma = {design.gamma} make {count:,} subsets, "
            f"more than max_subsets={max_subsets}. Raise it, or use robust_conf_set()."
        )


class _Moments:
    """One factorised table, from which the problem of any subset follows."""

    def __init__(
        self,
        design: ProximalDesign,
        exogenous: list[Term],
        others: list[Term],
        clusters: Clusters | None,
    ) -> None:
        own = [term for term in design.outcome_bridge if not design.has_proxy(term)]
        outer = [*filter(design.has_proxy, design.outcome_bridge), (design.outcome,)]
        groups = [own, outer, design.contrasts(own), design.contrasts([*outer, INTERCEPT])]
        self._table = TermTable(distinct(exogenous, others, *groups), design.n_rows)
        self._sample = design.sample(self._table, len(exogenous))
        self._own, self._outer, self._own_contrasts, contrasts = map(self._table.positions, groups)
        self._outer_contrasts, self._zero = contrasts[:-1], contrasts[-1]
        self._clusters = clusters

    def problem(self, controls: list[Term], instruments: list[Term]) -> tuple[Problem, float]:
        """The problem with these further controls and instruments, and its Cragg-Donald F."""
        sample = self._sample
        columns = np.concatenate([self._table.positions(controls), self._own])
        regression = Span(sample, columns, sample.n_controls)
        contrast = MeanContrast(
            regression,
            np.concatenate([[0], np.full(len(controls), self._zero), self._own_contrasts]),
        )
        excluded = Span(sample, self._table.positions(instruments), sample.n_controls, regression)
        outer = Span(sample, self._outer, sample.n_controls, regression)
        if len(self._outer) - 1 not in outer.kept:
            raise EstimationError("The outcome is an exact function of the outcome bridge's terms.")
        self._check_size(excluded.rank + 1, outer.rank)
        dof = sample.n_free() - regression.rank

        to_terms = outer.coefficients(np.eye(outer.rank))
        explained = regression.basis.T @ sample.coordinates(
            self._outer[outer.kept], sample.n_controls
        )
        moved = Combination(sample, self._outer_contrasts[outer.kept], to_terms, 1)
        mean_moved = sample.triangle[0, 0] * moved.residualised(0).coordinates()[0]
        effect = contrast.value @ explained @ to_terms - mean_moved
        deviation, weight = contrast.on_columns(explained @ to_terms)
        parts = [
            excluded.on_columns(),
            regression.on_columns(contrast.value)[:, None],
            outer.on_columns(),
        ]
        on_columns = np.hstack([*parts, deviation, moved.on_columns(), weight[:, None]])
        used = np.flatnonzero(on_columns.any(axis=1))
        splits = np.cumsum([excluded.rank + 1, outer.rank, outer.rank, outer.rank])

        def moments(rows: Chunk) -> Array:
            values = on_columns[used].T @ rows.table[used]
            multipliers, residuals, deviations, contrasts, weights = np.split(values, splits)
            products = residuals[:, None] * multipliers
            products[:, -1] += deviations * weights - contrasts
            return products.reshape(-1, products.shape[-1])

        shape = (outer.rank, excluded.rank + 1)
        tensor = sample.covariances(moments, self._clusters).reshape(shape * 2).swapaxes(1, 2)
        tensor = tensor * (sample.n_informative / (sample.n_free(self._clusters) - regression.rank))
        first_stage = excluded.basis.T @ outer.basis
        origin, error = effect[-1], np.sqrt(tensor[-1, -1, -1, -1])
        effect[-1] = 0.0
        size = outer.triangle[-1, -1]
        scale = np.append(np.full(excluded.rank, np.sqrt(sample.n_rows)), np.sign(size) / error)
        problem = Problem(
            np.vstack([first_stage, effect]) * scale[:, None],
            tensor * np.outer(scale, scale),
            origin * size,
            error * abs(size),
        )
        share = np.linalg.eigvalsh(first_stage[:, :-1].T @ first_stage[:, :-1]).min(
            initial=1 - 1e-16
        )
        return problem, f_statistic(max(share, 0), dof - excluded.rank, excluded.rank)

    def _check_size(self, n_moments: int, n_directions: int) -> None:
        if self._clusters is not None and self._clusters.count <= n_moments:
            raise ValueError(
                f"This set tests {n_moments} moments and needs more clusters than that; there are "
                f"{self._clusters.count}. Use fewer instruments."
            )
        if n_moments * n_directions > MAX_COLUMNS:
            raise ValueError(
                f"This set would cross {n_moments} moments with {n_directions} coefficients, and "
                f"the limit is {MAX_COLUMNS} pairs. Use fewer terms in W, or fewer instruments."
            )
