"""A model's rows and roles: who is treated, what is dropped, and which variable is what."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fortproxy._design import frames
from fortproxy._design.factors import Factor
from fortproxy._design.formulas import (
    Evaluator,
    Products,
    is_categorical,
    levels_of,
    parse,
    parse_sides,
    to_array,
)
from fortproxy._design.terms import Atom, Term
from fortproxy._exceptions import PositivityWarning, warn
from fortproxy._typing import Array, Formula

_IMPUTES = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\(")


@dataclass(frozen=True)
class Request:
    """A call of `from_formula`, parsed and detached from the caller, so that it can be rerun."""

    frame: pd.DataFrame
    roles: dict[str, Products]
    working: dict[str, Products]
    names: dict[str, Any]
    variables: dict[str, frozenset[str]]
    treated: Any
    weights: pd.Series | None
    missing: str
    excluded: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def parse(
        cls,
        formula: str,
        data: Any,
        roles: Mapping[str, Formula | None],
        working: Mapping[str, Formula | None],
        namespace: Mapping[str, Any],
        treated: Any,
        weights: Any,
        missing: str,
    ) -> "Request":
        """Read the formulas of the roles and of the working models."""
        if missing not in ("drop", "raise"):
            raise ValueError(f"missing must be 'drop' or 'raise'; got {missing!r}.")
        frame = frames.snapshot(data)
        left, right = parse_sides(formula, "the formula") if isinstance(formula, str) else ([], [])
        right = [product for product in right if product]
        if [len(product) for product in left + right] != [1, 1] or not right:
            raise ValueError(
                f"The formula must be 'outcome ~ treatment'; got {formula!r}. Give the variables "
                "to adjust for in covariates=."
            )
        parsed = {"outcome": left, "treatment": right}
        for role, terms in roles.items():
            parsed[role] = [] if terms is None else [p for p in parse(terms, role) if p]
        models = {name: parse(terms, name) for name, terms in working.items() if terms is not None}
        texts = [t for terms in (*parsed.values(), *models.values()) for p in terms for t in p]
        factors = [Factor.parse(text, frame.columns, namespace) for text in dict.fromkeys(texts)]
        names = {name: value for factor in factors for name, value in factor.names.items()}
        for name, value in names.items():
            per_row = isinstance(value, np.ndarray | list) and np.shape(value)[:1] == (len(frame),)
            if per_row or isinstance(value, pd.Series | pd.DataFrame):
                raise ValueError(
                    f"A formula reads {name!r} from outside the data, where its rows cannot be "
                    "matched. Make it a column of the data."
                )
        variables = {factor.text: factor.variables for factor in factors}
        if weights is not None:
            weights = frames.plain(frames.aligned(frame, weights, "weights"), "weights")
        return cls(frame, parsed, models, names, variables, treated, weights, missing)

    def variables_in(self, formula: Products) -> list[str]:
        """The columns that a formula reads, in order of appearance."""
        found = (sorted(self.variables[text]) for product in formula for text in product)
        return list(dict.fromkeys(name for names in found for name in names))

    def without_variables(self, names: set[str]) -> "Request":
        """The same request, less every term that reads one of these columns."""

        def prune(formulas: dict[str, Products]) -> dict[str, Products]:
            return {
                key: [
                    product for product in terms if names.isdisjoint(self.variables_in([product]))
                ]
                for key, terms in formulas.items()
            }

        return replace(self, roles=prune(self.roles), working=prune(self.working))

    def without_rows(self, reason: str, rows: Array) -> "Request":
        """The same request, with further rows counted as missing."""
        return replace(self, excluded={**self.excluded, reason: rows})


@dataclass
class TreatmentCoding:
    """Which label of the treatment is 1 and which is 0."""

    factor: Factor
    control: Any
    treated: Any

    @classmethod
    def learn(cls, factor: Factor, value: Any, treated: Any) -> "TreatmentCoding":
        """Check that the treatment is binary and settle its treated level."""
        if isinstance(value, pd.Series) and value.dtype == float and value.isin((0, 1)).all():
            levels = sorted({int(value.min()), int(value.max())})
        else:
            levels = levels_of(value)
        name = f"The treatment {factor.text!r}"
        if len(levels) != 2:
            shown = ", ".join(map(repr, levels[:5])) + (", ..." if len(levels) > 5 else "")
            raise ValueError(
                f"{name} must be binary, with exactly two levels, and it has {len(levels)} in the "
                f"rows used: {shown}."
            )
        if treated is None:
            if set(levels) != {0, 1}:
                raise ValueError(
                    f"{name} has the levels {levels[0]!r} and {levels[1]!r}. Say which one is "
                    f"treated, as in treated={levels[1]!r}."
                )
            treated = 1
        if treated not in levels:
            raise ValueError(
                f"{name} has no level treated={treated!r}; its levels are {levels[0]!r} and "
                f"{levels[1]!r}.{frames.lookalikes([*levels, treated])}"
            )
        position = levels.index(treated)
        return cls(factor, levels[1 - position], levels[position])

    def apply(self, data: Mapping[str, pd.Series]) -> pd.Series:
        """The treatment as 0 and 1."""
        value = self.factor.evaluate(data)
        labels = pd.Series(value.data if hasattr(value, "contrast") else value)
        treated = labels.isin([self.treated]) if is_categorical(labels) else labels == self.treated
        known = treated | labels.isin([self.control])
        if not known.all():
            raise ValueError(
                f"The treatment {self.factor.text!r} takes the value "
                f"{labels[~known].tolist()[0]!r}; the model knows {self.control!r} and "
                f"{self.treated!r}."
            )
        return treated.astype(float)


class Dataset:
    """The rows in use, cleaned once for every role and working model."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.notes: list[str] = []
        self.roles = {role: request.variables_in(terms) for role, terms in request.roles.items()}
        self._check_roles()
        raw = {
            name: frames.get_column(request.frame, name)
            for names in self.roles.values()
            for name in names
        }
        columns = {name: frames.plain(column, name) for name, column in raw.items()}
        self.keep = self._rows_to_keep(columns)
        keep = None if self.keep.all() else self.keep
        self.data = {name: frames.restrict(column, keep, name) for name, column in columns.items()}
        self.n_rows = int(self.keep.sum())
        for name, column in self.data.items():
            if column.dtype == "category" and len(column.cat.categories) <= frames.MAX_LEVELS:
                strict = name in self.roles["outcome"] + self.roles["treatment"]
                frames.check_labels(levels_of(column), name, strict)
        self.weights = np.broadcast_to(1.0, self.n_rows)
        if request.weights is not None:
            self.weights = frames.restrict(request.weights, keep, "weights").to_numpy(dtype=float)

        if len(self.roles["treatment"]) != 1:
            raise ValueError("The treatment must come from one column. Compute it in the data.")
        (treatment,) = self.roles["treatment"]
        factor = self._factor("treatment")
        self.coding = TreatmentCoding.learn(factor, factor.evaluate(self.data), request.treated)
        text = {name for name in raw if raw[name].dtype != "category"}
        coded = {**self.data, treatment: self.coding.apply(self.data)}
        self.evaluator = Evaluator(coded, request.names, frozenset(text), treatment)
        (self.treatment,) = self.evaluator.atoms(frames.quote(treatment))
        self.outcome = self._outcome()

    def terms(self, role: str) -> list[Term]:
        """A role's columns, coded beside an intercept."""
        return self.evaluator.terms([(), *self.request.roles[role]])[1:]

    def working_terms(self, name: str, forbidden: Mapping[str, str]) -> list[Term] | None:
        """The columns of a working model that the user gave, if any.

        `forbidden` maps each role that may not appear in it to the reason.
        """
        formula = self.request.working.get(name)
        if formula is None:
            return None
        for product in formula:
            for role, reason in {**forbidden, "outcome": "it is what the model explains"}.items():
                if found := set(self.request.variables_in([product])) & set(self.roles[role]):
                    raise ValueError(
                        f"The term {':'.join(product)!r} of {name} uses {min(found)!r}, from the "
                        f"{role}, which may not appear there: {reason}. Remove the term."
                    )
        return self.evaluator.terms(formula)

    def covariates(self) -> list[Term]:
        """The covariates' columns, centred, after a look at their overlap between the arms."""
        self._check_positivity()
        return centre(self.terms("covariates"))

    def _factor(self, role: str) -> Factor:
        ((text,),) = self.request.roles[role]
        return Factor.parse(text, self.data, self.request.names).learn(self.data)

    def _outcome(self) -> Atom:
        factor = self._factor("outcome")
        value = factor.evaluate(self.data)
        if is_categorical(value):
            levels = levels_of(value)
            if hasattr(value, "contrast") or any(isinstance(level, str) for level in levels):
                frames.check_not_numbers(levels, self.roles["outcome"][0])
                raise ValueError(
                    f"The outcome {factor.text!r} must be numeric or boolean. For an event, write "
                    f"I({frames.quote(self.roles['outcome'][0])} == {levels[-1]!r})."
                )
            value = np.asarray(value, dtype=float)
        values = to_array(factor, value, self.n_rows)
        if len(values) != 1 or values.min() == values.max():
            raise ValueError(f"The outcome {factor.text!r} must be one column that varies.")
        name = self.roles["outcome"][0] if factor.is_column else factor.text
        return Atom(name, values[0], factor.variables)

    def _check_roles(self) -> None:
        owner: dict[str, str] = {}
        for role, names in self.roles.items():
            for name in names:
                if owner.setdefault(name, role) != role:
                    raise ValueError(
                        f"{name!r} has two roles, in {owner[name]} and in {role}. A variable can "
                        "have only one."
                    )
        for model, formula in self.request.working.items():
            for name in self.request.variables_in(formula):
                if name not in owner:
                    raise ValueError(
                        f"{model} uses {name!r}, which has no role in the model. Add it to "
                        f"{' or '.join(list(self.roles)[2:])}."
                    )

    def _rows_to_keep(self, columns: dict[str, pd.Series]) -> Array:
        request, weights = self.request, self.request.weights
        absent = {name: column.isna().to_numpy() for name, column in columns.items()}
        if weights is not None:
            if is_categorical(weights):
                raise ValueError("weights must be numeric. Convert them with pd.to_numeric.")
            if count := (weights.astype(float) < 0).sum():
                raise ValueError(f"weights is negative in {count} row(s); none may be.")
            absent["weights"] = weights.isna().to_numpy()
        absent = {name: rows for name, rows in {**absent, **request.excluded}.items() if rows.any()}
        counts = ", ".join(f"{name} ({rows.sum()})" for name, rows in absent.items())
        if absent and request.missing == "raise":
            raise ValueError(
                f"Values are missing in {counts}. Use missing='drop' to drop the rows."
            )
        for text, names in request.variables.items():
            if _IMPUTES.search(text) and not names.isdisjoint(absent):
                raise ValueError(
                    f"{text!r} would see no missing value, because incomplete rows are dropped "
                    "before formulas are evaluated. Compute it as a column of the data."
                )
        keep = np.ones(len(request.frame), dtype=bool)
        for rows in absent.values():
            keep &= ~rows
        if absent:
            self.notes.append(f"{(~keep).sum()} row(s) dropped for missing values in {counts}.")
        if weights is not None and (idle := keep & (weights.astype(float) == 0).to_numpy()).any():
            self.notes.append(f"{idle.sum()} row(s) dropped for a weight of zero.")
            keep &= ~idle
        if not keep.any():
            raise ValueError(" ".join(["No rows are left to fit.", *self.notes]))
        return keep

    def _check_positivity(self) -> None:
        treated, lonely = self.treatment.values, []
        for text in dict.fromkeys(t for p in self.request.roles["covariates"] for t in p):
            factor, array, _ = self.evaluator.factor(text)
            levels = factor.levels
            if levels is None:
                low, high = array[0].min(), array[0].max()
                if low == high or not ((array[0] == low) | (array[0] == high)).all():
                    continue
                levels, array = [f"{low:g}", f"{high:g}"], (array[0] == high).astype(int)
            sizes, in_arm = np.bincount(array), np.bincount(array, treated)
            lonely += [
                f"{text} = {level} ({size} row(s), all {'treated' if count else 'untreated'})"
                for level, size, count in zip(levels, sizes, in_arm, strict=True)
                if count in (0, size)
            ]
        if lonely:
            more = f" and {len(lonely) - 5} more" if len(lonely) > 5 else ""
            self.notes.append(
                f"Positivity fails: {', '.join(lonely[:5])}{more}. The data cannot show the effect "
                "there, so it is taken from the other rows. Merge such levels, or drop their rows."
            )
            warn(self.notes[-1], PositivityWarning)


def centre(terms: list[Term]) -> list[Term]:
    """Centre the main effects among `terms`. Beside an intercept, their span is the same."""
    return [(term[0].centred(),) if len(term) == 1 else term for term in terms]
