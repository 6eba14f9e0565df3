"""The proximal system: both bridges and the three effects, each solved when first needed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from fortproxy._design.proximal import ProximalDesign
from fortproxy._equations.contrast import MeanContrast
from fortproxy._equations.effects import OutcomeEffect, RobustEffect, WeightedEffect, Weights
from fortproxy._equations.exponential import ExponentialWeights
from fortproxy._equations.layout import Layout, tabulate
from fortproxy._equations.linear import LinearEquations, LinearWeights
from fortproxy._equations.penalty import Penalty
from fortproxy._equations.stack import Equations, Stack
from fortproxy._exceptions import EstimationError
from fortproxy._linalg.sample import Chunk, Moments, RowFunction, Sample
from fortproxy._linalg.span import Combination, Span
from fortproxy._typing import Array, Selection
from fortproxy.projections._alternating import AlternatingMapping
from fortproxy.projections._base import Mapping, Projection
from fortproxy.projections._change_of_measure import MeasureMapping

OUTCOME, WEIGHTED, ROBUST = KINDS = ("outcome effect", "weighted effect", "robust effect")


class LinearSystem:
    """The system under the linear link, which needs the table's moments and none of its rows.

    The weights are residualised to `n_weight_controls`, by default as deep as everything else.
    """

    def __init__(
        self, moments: Moments, layout: Layout, n_weight_controls: int | None = None
    ) -> None:
        self.moments, self.layout, self.n_controls = moments, layout, moments.n_controls
        self.n_weight_controls = self.n_controls if n_weight_controls is None else n_weight_controls

    @cached_property
    def outcome_terms(self) -> Span:
        return Span(self.moments, self.layout.outcome_bridge, self.n_controls)

    @cached_property
    def instruments(self) -> Span:
        return Span(self.moments, self.layout.instruments, self.n_controls)

    @cached_property
    def signed_index(self) -> Span:
        return Span(self.moments, self.layout.signed_index, self.n_weight_controls)

    @cached_property
    def balance(self) -> Span:
        return Span(self.moments, self.layout.balance, self.n_weight_controls)

    @cached_property
    def outcome_contrast(self) -> MeanContrast:
        return MeanContrast(self.outcome_terms, self.layout.outcome_contrasts)

    @cached_property
    def target(self) -> MeanContrast:
        return MeanContrast(self.balance, self.layout.balance_contrasts)

    @cached_property
    def outcome_bridge(self) -> LinearEquations:
        outcome = Combination.of(self.moments, self.layout.outcome, self.n_controls)
        return LinearEquations("outcome bridge", self.outcome_terms, self.instruments, outcome)

    @cached_property
    def weights(self) -> Weights:
        if not self.signed_index.rank:
            raise EstimationError("The projection removes every term of treatment_bridge.")
        return self._solve_weights()

    def _solve_weights(self) -> Weights:
        return LinearWeights.solve(self.signed_index, self.balance, self.target)

    def blocks(self, kinds: list[str]) -> list[Equations]:
        """The blocks that these effects need, in order."""
        blocks: list[Equations] = []
        if kinds != [WEIGHTED]:
            contrast = self.outcome_contrast  # first, for its plainer error
            base = OutcomeEffect(OUTCOME, self.outcome_bridge, contrast)
            blocks += [self.outcome_bridge, base]
        if kinds != [OUTCOME]:
            blocks += self.weights.blocks
        if WEIGHTED in kinds:
            outcome = Combination.of(self.moments, self.layout.outcome, self.n_weight_controls)
            blocks.append(WeightedEffect(WEIGHTED, self.weights, outcome))
        if ROBUST in kinds:
            blocks.append(RobustEffect(ROBUST, self.weights, self.outcome_bridge, base))
        return blocks


def estimates(blocks: list[Equations], kinds: list[str]) -> Array:
    """The parameters of the effects' blocks."""
    params = {block.name: block.params for block in blocks}
    return np.concatenate([params[kind] for kind in kinds])


@dataclass(frozen=True)
class Specification:
    """All that is needed to solve the system on any rows of a design."""

    design: ProximalDesign
    projection: Projection
    penalty: float | None
    max_iter: int

    def on_rows(self, rows: Selection = slice(None)) -> "System":
        """Fit the mapping and factorise the table."""
        design = self.design
        mapping = self.projection._fit(design, rows, np.asarray(design.weights[rows]))
        sample, layout = tabulate(design, self.projection._exogenous(design), rows, mapping)
        return System(self, sample, layout, rows, mapping)


class System(LinearSystem):
    """The system on rows, for any link and projection."""

    def __init__(
        self,
        specification: Specification,
        sample: Sample,
        layout: Layout,
        rows: Selection = slice(None),
        mapping: Mapping | None = None,
    ) -> None:
        removes = specification.projection._options().removes_covariates
        super().__init__(sample, layout, None if removes else 1)
        self.specification, self.design = specification, specification.design
        self.sample, self.mapping, self._rows = sample, mapping, rows

    @cached_property
    def treatment_and_proxies(self) -> Span:
        """The treatment and the outcome proxies: what an exponential q must be able to move."""
        columns = np.append(self.layout.treatment, self.layout.proxies)
        return Span(self.sample, columns, self.n_weight_controls)

    def _solve_weights(self) -> Weights:
        design, options, mapping = self.design, self.specification, self.mapping
        if design.link == "linear":
            return super()._solve_weights()
        span = Span(self.sample, self.layout.index, 0)
        terms = [design.index[position] for position in span.kept]

        def subtract(nudged: Any, coefficients: Array, order: int) -> Any:
            return cast(MeasureMapping, nudged or mapping).exponential(terms, coefficients, order)

        penalty: Penalty | float | None = options.penalty
        if penalty is None:
            penalty = Penalty(self.treatment_and_proxies, self.signed_index, self.sample.n_rows)
        weights = ExponentialWeights(
            self.sample,
            span,
            design.sign.values[self._rows].astype(float),
            self.balance,
            self.target,
            penalty,
            options.max_iter,
            subtract if isinstance(mapping, MeasureMapping) else None,
        )
        if isinstance(mapping, AlternatingMapping):
            weights.signed = mapping.residualise(weights.signed[None])[0]
        return weights

    def stack(self, kinds: list[str]) -> Stack:
        """The solved blocks, ready to give influence values."""
        through = self._through_mapping if isinstance(self.mapping, MeasureMapping) else None
        return Stack(self.sample, self.blocks(kinds), through)

    def _through_mapping(self, scores: RowFunction) -> Array:
        raw = self.sample.table.chunk(slice(None))[: -len(self.layout.mapped)]

        def nudged_scores(nudged: MeasureMapping) -> Array:
            table = np.vstack([raw, nudged.apply(self.layout.mapped)])
            return scores(Chunk(slice(None), table, nudged))

        return cast(MeasureMapping, self.mapping).influence(nudged_scores)
