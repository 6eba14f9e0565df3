"""Labels of every ordinary kind, and fits of every kind that release 0.1.0 has.

This file runs on that release too, and on every pandas that the package supports.
"""

import datetime as dt
import importlib.util
import uuid
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import statsmodels.api as sm
from dateutil import tz

import fortproxy as fp
from fortproxy.projections import Alternating, ChangeOfMeasure, Identity, LeastSquares

N = 240
ROLES = {"outcome_proxies": "w", "treatment_proxies": "z1 + z2"}


def objects(items):
    return pd.Index(np.fromiter(items, object), dtype=object, tupleize_cols=False)


def indexes(n=N):
    """By name. The hours run through the night on which New York repeats one."""
    k = np.arange(n)
    hours = pd.date_range("2021-11-07", periods=n, freq=pd.offsets.Hour(), tz="UTC", unit="us")
    days = pd.date_range("2020-02-27", periods=n, name="day", unit="ns")
    text = [f"pâtient 患者 {i}" for i in k]
    new_york = hours.tz_convert("America/New_York")
    found = {
        "range": pd.RangeIndex(5, 5 + 2 * n, 2, name="row"),
        "int8": pd.Index((k % 100).astype("int8"), name=3),
        "uint64": pd.Index(k.astype("uint64") + np.uint64(2**63), name=("a", 1)),
        "float32": pd.Index(np.where(k, k / 10, np.nan).astype("float32")),
        "complex": pd.Index(k + 1j),
        "bool": pd.Index(k % 2 == 0),
        "text": pd.Index(text, name="id"),
        "text with a gap": pd.Index([np.nan, *text[1:]]),
        "string": pd.Index([None, *text[1:]], dtype="string"),
        "Int64": pd.Index([None, *k[1:]], dtype="Int64"),
        "long Int64": pd.Index([None, *(2**60 + int(i) for i in k[1:])], dtype="Int64"),
        "Float64": pd.Index([None, *k[1:] / 4], dtype="Float64"),
        "boolean": pd.Index([None, *(k[1:] % 2 == 0)], dtype="boolean"),
        "categorical": pd.CategoricalIndex(np.array(["b", "a"])[k % 2], ["b", "c", "a"], True),
        "days": days,
        # Under pandas 2.1, where() keeps a frequency that the gap makes untrue.
        "seconds with a gap": pd.DatetimeIndex(days.as_unit("s").where(k > 0), freq=None),
        "nanoseconds": days.as_unit("ns") + pd.Timedelta(1, "ns"),
        "month ends": pd.date_range("2000-01-31", periods=n, freq=pd.offsets.MonthEnd(), unit="us"),
        "UTC": hours,
        "named zone": new_york,
        "named zone with a gap": pd.DatetimeIndex(new_york.where(k > 0), freq=None),
        "ZoneInfo": hours.tz_convert(ZoneInfo("America/New_York")),
        "offset": hours.tz_convert(dt.timezone(dt.timedelta(hours=5, minutes=30))),
        "dateutil": hours.tz_convert("dateutil/America/New_York"),
        "dateutil UTC": hours.tz_convert(tz.tzutc()),
        "dateutil offset": hours.tz_convert(tz.tzoffset("east", 3600)),
        "durations": pd.to_timedelta(k, "min").as_unit("ms"),
        "intervals": pd.interval_range(0.5, periods=n, closed="left"),
        "intervals of times": pd.IntervalIndex.from_arrays(
            new_york, new_york.shift(1).as_unit("us")
        ),
        "multi": pd.MultiIndex.from_arrays([k % 7, text, new_york], names=["i", None, "t"]),
        "multi with a gap": pd.MultiIndex.from_arrays([np.where(k, k, np.nan), days.date]),
        "dates": objects(days.date),
        "times": objects(dt.time(i % 24, i // 24, 0, 5) for i in range(n)),
        "decimals": objects(Decimal(i) / 100 for i in range(n)),
        "mixed": objects(labels()[i % len(labels())] for i in range(n)),
    }
    for step in ("Y", "Q-MAR", "2M", "W", "D", "h", "min", "s", "ms", "us", "ns"):
        found[f"periods {step}"] = pd.period_range("2001-01-01", periods=n, freq=step)
    if importlib.util.find_spec("pyarrow"):
        found["arrow integers"] = pd.Index(k, dtype="int64[pyarrow]")
        found["arrow text"] = pd.Index(text, dtype="utf8[pyarrow]")
        found["arrow dates"] = pd.Index(days.date, dtype="date32[pyarrow]")
    return found


def labels():
    """One of each kind of single label."""
    summer = pd.Timestamp("2021-07-01 12:00", tz="Europe/London")
    return [
        *(None, True, -7, 2**70, 0.1, float("inf"), 2j, "", "$type", b"\0\xff", pd.NA, pd.NaT),
        *(np.int16(3), np.float32(0.1), np.float16(0.5), np.bool_(False), np.str_("s")),
        *(np.datetime64("2020-01-02"), np.timedelta64(3, "h"), np.bytes_(b"b")),
        *(Decimal("1.10"), Fraction(1, 3), uuid.UUID(int=5), (1, ("a", 2.5)), frozenset([1, 2])),
        *(dt.date(1, 1, 1), dt.time(1, 2, 3, 4), dt.time(1, tzinfo=dt.timezone.utc)),
        *(dt.timedelta(-1, 2, 3), dt.datetime(9999, 12, 31, 1), summer.to_pydatetime()),
        dt.datetime(2021, 7, 1, tzinfo=ZoneInfo("Asia/Tokyo")),
        dt.datetime(2021, 7, 1, tzinfo=dt.timezone(dt.timedelta(hours=-3))),
        *(summer, pd.Timestamp("2020-01-01 00:00:00.000000001"), pd.Timedelta(5, "ns")),
        *(pd.Period("2020Q3"), pd.Interval(0, 1.5), pd.Interval(summer, summer, "both")),
    ]


def levels():
    """Three levels of each kind, for a covariate and, less the last, for the treatment."""
    kinds = ["text", "days", "named zone", "durations", "intervals", "dates", "decimals"]
    found = {kind: indexes(3)[kind].tolist() for kind in [*kinds, "periods Y", "periods h"]}
    return found | {"long": [2**60, 2**60 + 1, 2**70]}


def sample(n=N):
    """The same numbers under every NumPy and every release."""
    u, x, w, y, z1, z2, a = np.random.RandomState(0).standard_normal((7, n))
    data = pd.DataFrame({"x": x, "w": u + w / 2, "z1": u + z1, "z2": u + z2, "a": 1 * (u / 2 > a)})
    k = np.arange(n)
    return data.assign(y=2 * data.a + u + x + y, g=np.array(["p", "q", "r"])[k % 3], age=k % 50)


def fortified(data, covariates="x", **options):
    return fp.FortifiedProximal.from_formula(
        "y ~ a", data, covariates=covariates, gamma=1, **ROLES, **options
    )


def with_levels(three):
    data = sample()
    return data.assign(
        g=pd.Categorical.from_codes(np.arange(N) % 3, objects(three)),
        a=pd.Categorical.from_codes(data.a, objects(three[:2])),
    )


def fits():
    """By name: the data, and a function from them to a result."""
    data, bootstrap = sample(), {"cov_type": "bootstrap", "n_boot": 3, "seed": 2**100}
    found = {}

    def add(name, data, build, options=None, **fit):
        found[name] = data, lambda: build(data, **options or {}).fit(**fit)

    def proximal(data, **options):
        return fp.Proximal.from_formula("y ~ a", data, covariates="x", **ROLES, **options)

    def adjusted(data, **options):
        return fp.DoublyRobust.from_formula("y ~ a", data, covariates="x + g + w", **options)

    projections = [LeastSquares(), LeastSquares("polynomial"), LeastSquares("spline", df=4)]
    projections += [Alternating("z1 + z2 + I(z2**2)"), ChangeOfMeasure(), Identity()]
    for build in (fortified, proximal):
        for link in ("linear", "exp", "exp-signed"):
            for number, projection in enumerate(projections):
                options = {"link": link, "projection": projection}
                fit = bootstrap if isinstance(projection, Alternating) else {}
                add(f"{build.__name__} {link} {number}", data, build, options, **fit)
    add("outcome regression", data, proximal, estimators="POR", groups=np.arange(N) % 9)
    add("weighting", data, fortified, {"weights": 1 + np.arange(N) % 2}, estimators="fPIPW")
    add("adjusted", data, adjusted, **bootstrap, groups=np.arange(N) // 2)
    add("logistic", data.assign(y=data.y > 1), adjusted, {"family": sm.families.Binomial()})
    add("separated", data.assign(a=np.where(data.g == "p", 1, data.a)), adjusted)
    transforms = ["center(age)", "standardize(x)", "bs(x, df=4)", "cr(x, df=3)", "cc(x, df=3)"]
    transforms += ["te(cr(x, df=3), cr(age, df=3), constraints='center')", "np.sin(x)"]
    for number, term in enumerate([*transforms, "C(g, Treatment('q'))", "C(g, Sum)", "C(age > 9)"]):
        add(f"formula {number}", data, fortified, {"covariates": term})
    for name, index in indexes().items():
        add(f"index {name}", data.set_axis(index), adjusted)
    for name, three in levels().items():
        options = {"covariates": "x + g", "outcome_bridge": "a + w + a:g", "treated": three[1]}
        add(f"levels {name}", with_levels(three), fortified, options)
    return found


def assert_same_labels(found, expected):
    """Equal one by one, and showing the same time on the same clock."""
    assert list(found.names) == list(expected.names)
    for left, right in zip(found, expected, strict=True):
        pairs = zip(left, right, strict=True) if isinstance(right, tuple) else [(left, right)]
        for one, other in pairs:
            if pd.isna(other):
                assert pd.isna(one), (one, other)
            else:
                assert one == other and str(one) == str(other), (one, other)


def labelled_fit(n=40):
    """Release 0.1.0 saved this as `version1-labels.fortproxy`, on x86 with pandas 2.1."""
    kinds = ["named zone", "dateutil", "ZoneInfo", "periods Y", "periods h", "intervals"]
    found = indexes(n)
    index = pd.MultiIndex.from_arrays([found[kind] for kind in kinds], names=kinds)
    data = sample(n).set_axis(index)
    return data, fortified(data, covariates="standardize(x) + center(age)").fit()
