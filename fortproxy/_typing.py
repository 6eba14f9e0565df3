"""Type aliases shared by the whole package."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Formula = str | Sequence[str]
"""A patsy right-hand side, or a list of column names."""
Selection = slice | Array
"""Some of the rows of a design."""
