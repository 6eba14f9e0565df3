"""The one place where data enters: any frame in, plain floats and categoricals out."""

import difflib
import keyword
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fortproxy._exceptions import warn
from fortproxy._typing import Array

MAX_LEVELS = 3000
"""A column with more labels is refused as a term, so no time goes into sorting or checking them."""
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_TIME_KINDS = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
_LOOKS_NUMERIC = re.compile(r"\s*[$€£]?[+-]?[.,]?\d[\d.,\s]*(e[+-]?\d+)?\s*([^\W\d]|[%°/])*\s*")
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def snapshot(data: Any) -> pd.DataFrame:
    """Return a pandas frame that later changes to `data` do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPIES_ON_WRITE)
    if hasattr(data, "get_column"):
        data = {name: to_series(data.get_column(name)) for name in data.columns}
    elif type(data).__module__.startswith("pyarrow"):
        return data.to_pandas(integer_object_nulls=True)
    elif hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(data, copy=True)
        except ValueError as error:
            raise ValueError(
                f"data must hold one-dimensional columns of one length ({error})."
            ) from None
    raise ValueError(
        f"data must be a pandas or polars frame, or a dict of columns; got {type(data).__name__}."
    )


def unknown_column(name: object, columns: Iterable[object]) -> ValueError:
    """The error for a missing column, with the nearest name that exists."""
    folded = {str(column).casefold(): column for column in columns}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    if any(symbol in str(name) for symbol in "(+:"):
        hint += " A list holds column names only; write terms in one string, as in 'x + C(k)'."
    return ValueError(f"The data has no column {name!r}.{hint}")


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column by name."""
    if name not in frame.columns:
        raise unknown_column(name, frame.columns)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data has {column.shape[1]} columns named {name!r}. Rename them.")
    return column


def columns_of(data: Any) -> list[tuple[Any, Any]]:
    """The names and columns of any frame. Only a pandas frame's columns keep an index."""
    if isinstance(data, pd.DataFrame):
        return list(data.items())
    return [(name, column.array) for name, column in snapshot(data).items()]


def to_series(values: Any) -> pd.Series:
    """Any column as a Series, with its integers exact and its categories in their order."""
    if isinstance(values, pd.Series):
        return values
    library = type(values).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(values)
    if library == "pyarrow":
        return values.to_pandas(integer_object_nulls=True)
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if isinstance(values, pd.Index) or hasattr(values, "dtype"):
        return pd.Series(values if library == "pandas" else np.asarray(values))
    # pandas would make floats of a list of integers with a gap.
    exact = pd.Series(list(values), dtype=object)
    return exact if exact.isna().any() else exact.infer_objects()


def _from_polars(column: Any) -> pd.Series:
    # polars' own conversion needs pyarrow, and makes floats of integers with a gap.
    if str(column.dtype).startswith("Enum"):
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.cast(str).to_numpy(), levels, ordered=True))
    if str(column.dtype).startswith("Categorical"):
        return pd.Series(pd.Categorical(column.cast(str).to_numpy()))
    if column.dtype.is_integer() and column.null_count():
        filled, absent = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, absent, copy=True))
    return pd.Series(column.to_numpy(), copy=True)


def aligned(frame: pd.DataFrame, values: Any, argument: str, *parts: Array | None) -> pd.Series:
    """A column name, a Series (matched by index) or an array, in the frame's row order.

    Values for the rows of one of the masks `parts` will do, and the others become missing.
    """
    if isinstance(values, str):
        if values in frame.index.names and values not in frame.columns:
            return frame.index.get_level_values(values).to_series()
        return get_column(frame, values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    masks = [np.ones(len(frame), dtype=bool), *(part for part in parts if part is not None)]
    if isinstance(values, pd.Series):
        for mask in masks:
            index = frame.index if mask.all() else frame.index[mask]
            if values.index.equals(index):
                return _spread(values, mask)
            if values.index.is_unique and index.isin(values.index).all():
                return _spread(values.reindex(index), mask)
        raise ValueError(
            f"{argument} is a Series whose index does not match the data's. Give a column name, "
            "or pass .to_numpy() if its rows are in the data's order."
        )
    shape = np.shape(values)
    for mask in masks:
        if shape == (mask.sum(),):
            return _spread(to_series(values), mask)
    raise ValueError(
        f"{argument} must name a single column, or hold one value for each of the data's "
        f"{len(frame)} rows; got shape {shape}."
    )


def _spread(values: pd.Series, mask: Array) -> pd.Series:
    """Put values on the rows of a mask, and leave the others missing."""
    if mask.all():
        return values
    array = pd.array(values.to_numpy()) if values.dtype.kind in "iub" else values.array
    return pd.Series(array.take(np.where(mask, np.cumsum(mask) - 1, -1), allow_fill=True))


def plain(column: pd.Series, name: str) -> pd.Series:
    """A copy as float64, bool or categorical, on a range index, with NaN for what is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = pd.Index(column.cat.categories.tolist(), dtype=object)
        return pd.Series(pd.Categorical.from_codes(column.cat.codes.to_numpy(copy=True), labels))
    if column.dtype == bool:
        return pd.Series(column.to_numpy(), copy=True)
    kind = pd.api.types.infer_dtype(column.dropna() if column.dtype == object else column)
    if kind in _TIME_KINDS or kind == "complex":
        raise ValueError(
            f"Column {name!r} holds {kind} values. Turn them into numbers, such as days since a "
            "start date, or into a categorical."
        )
    if kind == "boolean":
        return pd.Series(column.to_numpy(dtype=object, na_value=None), dtype="boolean")
    if kind in _NUMERIC_KINDS:
        if column.dtype == object:
            column = column.where(column.notna(), np.nan)
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if kind == "integer" and (np.abs(values) > 2**53).any():
            raise ValueError(
                f"Column {name!r} holds integers too large for a float to tell apart. Use "
                ".astype('category') if they are codes, or .astype(float) if they are amounts."
            )
        return pd.Series(values, copy=False)
    try:
        codes, labels = pd.factorize(column)
    except TypeError:
        raise ValueError(f"Column {name!r} must hold one number or label in each row.") from None
    levels = pd.Index(labels.to_numpy(dtype=object), dtype=object)
    order = np.argsort(levels.astype(str)) if len(levels) <= MAX_LEVELS else np.arange(len(levels))
    ranks, levels = np.append(np.argsort(order), -1), levels[order]
    return pd.Series(pd.Categorical.from_codes(ranks[codes], levels))


def restrict(column: pd.Series, keep: Array | None, name: str) -> pd.Series:
    """The rows in use of a plain column, which must be finite there."""
    if keep is not None:
        column = column[keep].reset_index(drop=True)
    if column.dtype == "boolean":
        return column.astype(bool)
    if column.dtype == float and (count := np.isinf(column.to_numpy()).sum()):
        raise ValueError(
            f"Column {name!r} is infinite in {count} row(s). Correct them, or set them to NaN to "
            "drop those rows."
        )
    return column


def check_not_numbers(levels: list[Any], name: str) -> None:
    """Refuse text that is mostly numbers, which would silently become one dummy per value."""
    levels = levels[:MAX_LEVELS]
    numeric = [level for level in levels if _LOOKS_NUMERIC.fullmatch(str(level))]
    if len(levels) > 2 and 2 * len(numeric) > len(levels):
        odd = [level for level in levels if pd.isna(pd.to_numeric(level, errors="coerce"))]
        raise ValueError(
            f"Column {name!r} is text that looks numeric, such as {(odd or numeric)[0]!r}. "
            "Convert it with pd.to_numeric, after mending decimal commas, units and marks for "
            f"missing values. For a covariate or proxy with categories, write C({quote(name)})."
        )


def lookalikes(levels: list[Any]) -> str:
    """A sentence on labels that may be one label written twice, or nothing."""
    seen: dict[str, Any] = {}
    for level in levels:
        first = seen.setdefault("".join(str(level).split()).casefold(), level)
        if first is level:
            continue
        if isinstance(first, str) != isinstance(level, str):
            return f" Of {first!r} and {level!r}, one is text and the other is not."
        return (
            f" The labels {first!r} and {level!r} differ only by case or spaces; "
            ".str.strip().str.lower() merges them."
        )
    return ""


def check_labels(levels: list[Any], name: str, strict: bool) -> None:
    """Warn of twin or blank labels, or if `strict` refuse them."""
    doubt = lookalikes(levels)
    if any(isinstance(level, str) and not level.strip() for level in levels):
        doubt += " One is blank, as Stata writes missing text. Set it to NaN, or give it a name."
    if doubt and strict:
        raise ValueError(f"The labels of {name!r} need mending.{doubt}")
    if doubt:
        warn(f"The labels of {name!r} may need mending.{doubt}")


def quote(name: str) -> str:
    """A column's name as a formula would write it."""
    plain_name = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if plain_name else f"Q({name!r})"


def cluster_codes(labels: pd.Series) -> Array:
    """Number clusters 0, 1, ... in the order of their labels."""
    try:
        codes, levels = pd.factorize(labels, sort=True)
    except TypeError:
        codes, levels = pd.factorize(labels)
    if levels.dtype.kind not in "iufb":
        check_labels(levels.tolist(), "groups", strict=True)
    if codes.max() < 1:
        raise ValueError(
            "groups has only one cluster, and a clustered covariance needs many. Check the "
            "column, or leave groups out."
        )
    return codes
