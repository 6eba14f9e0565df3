"""Inputs that tools like this one have misread, each with the right value or the message."""

import copy
import decimal
import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import fortproxy as fp
from tests.helpers import MODELS, assert_same, doubly_robust, fortified

LONG = 10**17


def regression(data, covariates):
    model = fp.DoublyRobust.from_formula("y ~ a", data, covariates=covariates)
    return model.fit("OR").params["OR"]


@pytest.fixture
def mixed(data):
    rows = data.index
    return data.assign(
        b1=data.z1 > 0,
        b2=data.z2 > 0,
        flags=rows % 8,
        visit=pd.Categorical(pd.Timestamp("2020-01-30") + pd.to_timedelta(rows % 4, "D")),
        k=np.array(["p", "q", "r"], dtype=object)[rows % 3],
        edu=pd.Categorical.from_codes(rows // 5 % 3, ["low", "mid", "high"], ordered=True),
        day=pd.Timestamp("2020-01-25") + pd.to_timedelta(rows % 10, "D"),
    )


LABELS = {
    "nullable": lambda ids: pd.array(ids, dtype="Int64"),
    "object": lambda ids: pd.Series(ids, dtype=object),
    "list": lambda ids: ids,
    "masked": lambda ids: np.ma.masked_equal([each or 0 for each in ids], 0),
    "decimal": lambda ids: [each and decimal.Decimal(each) for each in ids],
    "longer": lambda ids: [each and each + 10**30 for each in ids],
    "polars": pl.Series,
    "arrow": pa.array,
}


@pytest.mark.parametrize("form", LABELS)
def test_long_labels_with_a_gap_stay_apart(data, form):
    labels = LABELS[form]([None if row == 7 else LONG + row // 15 for row in data.index])
    short = data.assign(id=data.index // 15).drop(7)
    expected = fortified(short).fit(groups="id")
    assert_same(fortified(data).fit(groups=labels), expected)
    columns = {**dict(data.items()), "id": labels}
    assert_same(fortified(columns).fit(groups=["id"]), expected)
    assert regression(columns, "x + C(id)") == pytest.approx(regression(short, "x + C(id)"))


def test_long_labels_that_are_already_floats(data):
    with pytest.warns(fp.FortproxyWarning, match="may have merged"):
        fortified(data).fit(groups=(LONG + data.index * 4).astype(float))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("I(b1 + b2)", "I(1 * b1 + b2)"),
        *((same, same) for same in ("I(flags & 4)", "C(visit.dt.month)")),
        *((same, same) for same in ("x:b1", "I(x > 0):x", "b1:k", "I(edu >= 'mid')")),
        *((same, same) for same in ("I(k + '_')", "C(day)", "C(day.dt.month)")),
    ],
)
def test_terms_give_statsmodels_regression(mixed, ours, theirs):
    expected = smf.ols(f"y ~ a + {theirs}", mixed).fit().params["a"]
    assert regression(mixed, ours) == pytest.approx(expected, rel=1e-9)


def test_new_data_are_compared_in_the_fitted_order(mixed):
    options = {"covariates": "x + edu", "outcome_bridge": "a + w + a:I(edu >= 'mid')"}
    bridge = fortified(mixed, **options).fit().outcome_bridge
    assert bridge.predict(mixed.astype({"edu": str})).equals(bridge.predict(mixed))


def test_polars_types_are_those_of_to_pandas(mixed):
    frame = pl.from_pandas(mixed.assign(cyl=(8 - mixed.index // 7 % 3).astype(str))).with_columns(
        pl.col("edu").cast(pl.Enum(["low", "mid", "high"])),
        pl.col("cyl").cast(pl.Categorical),
        pl.col("day").dt.replace_time_zone("Asia/Tokyo"),
        unused=pl.struct("x", "w"),
    )
    options = {"covariates": "edu + cyl + day.dt.day", "outcome_bridge": "a + w + a:edu + a:cyl"}
    ours, theirs = (fortified(each, **options).fit() for each in (frame, frame.to_pandas()))
    pd.testing.assert_series_equal(ours.outcome_bridge.params, theirs.outcome_bridge.params)


def test_column_names_that_are_not_text(data):
    numbered = data.assign(wt=1 + data.index % 2).rename(columns={"x": 2019, "wt": 7})
    assert regression(numbered, "Q(2019)") == regression(numbered, [2019]) == regression(data, "x")
    weighted = fortified(numbered, covariates=[2019], weights=7)
    assert_same(weighted.fit(), fortified(data, weights=numbered[7]).fit())
    with pytest.raises(ValueError, match=r"Q\(2019\)"):
        regression(numbered, "w + 2019")
    with pytest.raises(ValueError, match="more than one level"):
        regression(data.set_axis(pd.MultiIndex.from_product([data, ["mean"]]), axis=1), "x")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "x + x-onset"}, r"Q\('x-onset'\)"),
        ({"covariates": "x + kg/m2"}, r"Q\('kg/m2'\)"),
        ({"covariates": "x + covid-19"}, r"Q\('covid-19'\)"),
        ({"covariates": "x + I(x^2)"}, r"I\(x\*\*2\)"),
        ({"covariates": "I(b1^2)"}, r"I\(x\*\*2\)"),
        ({"covariates": "I(x^x)"}, r"I\(x\*\*2\)"),
        ({"covariates": "x | k"}, "absorb="),
        ({"covariates": "x + day"}, r"C\(day\)"),
        ({"covariates": "I(day - day.min())"}, "timedelta"),
        ({"formula": "y - x ~ a"}, r"I\(y - x\)"),
        ({"formula": "y ~ a | k"}, "absorb="),
        ({"formula": "y ~ a | k + edu"}, "absorb="),
        ({"formula": "y + b1 ~ a"}, "ProximalHazards"),
        ({"formula": "Surv(y, b1) ~ a"}, "ProximalHazards"),
        ({"propensity_model": "0"}, "no terms"),
        ({"propensity_model": "-1"}, "no terms"),
    ],
)
def test_what_cannot_be_meant_is_refused(mixed, options, message):
    frame = mixed.assign(**dict.fromkeys(["x-onset", "kg/m2", "covid-19"], mixed.w**2))
    with pytest.raises(ValueError, match=message):
        doubly_robust(frame, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome_bridge": "a + w - 1"}, "no effect in outcome_bridge"),
        ({"covariates": "0 + x"}, "no effect in covariates"),
        ({"formula": "y ~ a - 1"}, "no effect in the formula"),
        ({"covariates": "x - z1"}, "'- z1' has no effect"),
        ({"covariates": "x + x*x"}, r"I\(x\*\*2\)"),
    ],
)
def test_what_has_no_effect_is_pointed_out(data, options, message):
    with pytest.warns(fp.FortproxyWarning, match=message):
        model = fortified(data, **options)
    assert_same(model.fit(), fortified(data).fit())


def test_what_has_an_effect_gives_no_warning(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error", fp.FortproxyWarning)
        doubly_robust(data.assign(**{"x-w": 0}), covariates="x*w - x:w + I(x-w)")
        result = doubly_robust(data, outcome_model="a + x - 1").fit("OR")
    assert result.params["OR"] == pytest.approx(smf.ols("y ~ a + x - 1", data).fit().params["a"])


@pytest.mark.parametrize("build", MODELS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_of_a_model_fits_alike(data, build, clone):
    terms = "x + np.exp(x) + bs(x, df=4)"
    model = build(data, covariates=terms)
    before, expected = clone(model), model.fit()
    groups = np.where(data.index == 3, np.nan, data.index % 40)  # a gap rebuilds the design
    for each in (before, clone(model)):
        assert each.fit().params.equals(expected.params) and each.fit().bse.equals(expected.bse)
        assert each.fit(groups=groups).bse.equals(model.fit(groups=groups).bse)


def test_a_copy_keeps_the_users_functions_and_a_result_keeps_a_librarys(data):
    def build(terms):
        class Shift:
            def memorize_chunk(self, x):
                self.low = x.min()

            def memorize_finish(self):
                pass

            def transform(self, x):
                return x - self.low

        cube, shift, bs = lambda x: x**3, patsy.stateful_transform(Shift), patsy.bs  # noqa: F841
        squash = expit  # noqa: F841
        roles = {"outcome_proxies": "w", "treatment_proxies": "z1 + z2", "covariates": "x"}
        return fp.Proximal.from_formula("y ~ a", data, **roles, outcome_bridge=f"a + w + {terms}")

    own, library = build("a:cube(shift(x))"), build("a:squash(x) + a:bs(x, df=3)").fit()
    copied = pickle.loads(pickle.dumps(own)).fit().outcome_bridge
    assert copied.predict(data[:5]).equals(own.fit().outcome_bridge.predict(data)[:5])
    saved = pickle.loads(pickle.dumps(library)).outcome_bridge
    assert saved.predict(data).equals(library.outcome_bridge.predict(data))


def test_a_rare_level_of_a_candidate_is_named(data):
    data["z2"] = np.where(data.index < 1, "rare", np.where(data.z2 > 0, "high", "low"))
    with pytest.warns(fp.FortproxyWarning, match=r"rare levels: z2 = rare \(1 row"):
        fortified(data)
