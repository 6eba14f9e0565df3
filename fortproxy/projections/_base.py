"""What the estimating equations ask of a projection."""

from dataclasses import dataclass, field
from typing import ClassVar

from fortproxy._design.proximal import BasisOptions, ProximalDesign
from fortproxy._design.terms import Term
from fortproxy._typing import Array, Selection


@dataclass
class MappingReport:
    """How a fitted mapping behaved. `trouble` is empty unless the user should be warned."""

    iterations: int | None = None
    change: float | None = None
    converged: bool = True
    trouble: list[str] = field(default_factory=list)


class Mapping:
    """A projection fitted to some rows."""

    report: MappingReport

    def apply(self, terms: list[Term]) -> Array:
        """Map terms, giving a (terms, rows) array."""
        raise NotImplementedError


class Projection:
    """Options of a mapping. Every fit residualises on `_exogenous`, after `_fit` if any."""

    _has_sandwich: ClassVar[bool] = True

    def _options(self) -> BasisOptions:
        return BasisOptions()

    def _exogenous(self, design: ProximalDesign) -> list[Term]:
        return design.residual

    def _fit(self, design: ProximalDesign, rows: Selection, weights: Array) -> Mapping | None:
        return None
