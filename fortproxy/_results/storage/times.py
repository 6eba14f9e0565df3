"""Time zones and frequencies, under names that do not depend on the version of pandas."""

import datetime as dt
import functools
import re
import zoneinfo
from typing import Any

import pandas as pd

from fortproxy._exceptions import warn

_ZONE_NAME = re.compile(r"[\w+-]+(/[\w+-]+){0,3}", re.ASCII)
_BEFORE_2_2 = tuple(map(int, pd.__version__.split(".")[:2])) < (2, 2)
_TICKS = {"H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
# pandas 2.2 renamed these. Files hold the new names.
_PERIODS = {**_TICKS, "A": "Y"}
_OFFSETS = {**_TICKS, "A": "YE", "BA": "BYE", "AS": "YS", "BAS": "BYS", "BH": "bh", "CBH": "cbh"}
_OFFSETS |= {old: f"{old}E" for old in ("M", "BM", "SM", "CBM", "Q", "BQ")}


def describe_zone(zone: dt.tzinfo | None, offset: dt.timedelta | None = None) -> Any:
    """A zone's IANA name or its seconds east of UTC. `offset` stands in if it has neither."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if name := dateutil_name(getattr(zone, "_filename", "")):
        return name
    if (fixed := zone.utcoffset(None)) is None and offset is None:
        warn(f"The time zone {zone!r} has no name, so its times are saved in UTC.")
    return (fixed or offset or dt.timedelta()).total_seconds()


def dateutil_name(path: str) -> str | None:
    """What pandas calls the zone that dateutil read from this file."""
    name = path.replace("\\", "/").rpartition("zoneinfo/")[2]
    return f"dateutil/{name}" if _ZONE_NAME.fullmatch(name) else None


def zone_of(description: str | float | None) -> Any:
    """Undo `describe_zone`, giving the kind of object that this pandas makes from a name."""
    if isinstance(description, str):
        try:
            return _named_zone(description)
        except KeyError:
            warn(
                f"This machine does not know the time zone {description!r}, so those times are "
                "shown in UTC. Installing tzdata may mend it."
            )
            return dt.timezone.utc
    return None if description is None else dt.timezone(dt.timedelta(seconds=description))


@functools.cache
def _named_zone(description: str) -> dt.tzinfo:
    name = description.removeprefix("dateutil/")
    # Only a name from the database goes on: dateutil would open any path.
    if not _ZONE_NAME.fullmatch(name):
        raise ValueError(f"{description!r} is not the name of a time zone")
    known = dt.timezone.utc if name == "UTC" else zoneinfo.ZoneInfo(name)
    return pd.Timestamp(0, tz=description).tz or known


def frequency_name(text: str, period: bool) -> str:
    """A frequency of this pandas, such as "2Q-DEC", as a file names it."""
    return _renamed(text, _PERIODS if period else _OFFSETS)


def frequency_of(name: str, period: bool) -> str:
    """Undo `frequency_name`."""
    renamed = _PERIODS if period else _OFFSETS
    return _renamed(name, {new: old for old, new in renamed.items() if _BEFORE_2_2})


def _renamed(text: str, names: dict[str, str]) -> str:
    return re.sub("[A-Za-z]+", lambda unit: names.get(unit[0], unit[0]), text, count=1)
