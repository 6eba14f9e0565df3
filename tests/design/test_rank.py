"""Rank and collinearity depend on no unit, origin or storage precision."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_same, doubly_robust, fortified, proximal

pytestmark = pytest.mark.filterwarnings("ignore::fortproxy.FortproxyWarning")


def through_text(frame, form):
    return pd.read_csv(io.StringIO(frame.to_csv(float_format=form)))


STORED = {
    "exact": lambda frame: frame,
    "float32": lambda frame: frame.astype("float32"),
    "float32 as text": lambda frame: through_text(frame.astype("float32"), "%.9g"),
    "float16": lambda frame: frame.astype("float16"),
    "7 decimals": lambda frame: frame.round(7),
    "4 decimals": lambda frame: frame.round(4),
    "1 decimal": lambda frame: frame.round(1),
    "4 decimals in float32": lambda frame: frame.round(4).astype("float32"),
    "5 digits": lambda frame: through_text(frame, "%.5g"),
    "whole numbers": lambda frame: frame.assign(copy=(frame["copy"] * 10).round()),
    "rounded, then rescaled": lambda frame: frame.assign(copy=frame["copy"].round(2) / 7),
}


@pytest.mark.parametrize("form", STORED)
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("2.54 * w", "proxy 'w' is collinear with the treatment, other"),
        ("1.8 * x + 32", "candidate 'copy' is collinear with the covariates"),
        ("3 * z1 - 2 * x", "candidate 'copy' is collinear with the treatment, other"),
    ],
)
def test_a_rounded_copy_is_refused(data, form, source, message):
    frame = STORED[form](data.assign(copy=data.eval(source)))
    with pytest.raises(ValueError, match=message):
        proximal(frame, treatment_proxies="z1 + copy")


@pytest.mark.parametrize(
    ("form", "noise"),
    [("exact", 1e-6), ("float32", 1e-4), ("4 decimals", 1e-3), ("5 digits", 0.01)],
)
def test_a_highly_correlated_proxy_is_kept(data, form, noise):
    frame = STORED[form](data.assign(copy=2.54 * data.w + noise * data.z2))
    assert np.isfinite(proximal(frame, treatment_proxies="z1 + copy").fit("POR").ate)


@pytest.mark.parametrize(("levels", "gap"), [(1, 1), (200, 8)])
def test_discrete_proxies_that_rarely_differ_are_kept(data, levels, gap):
    w = (data.w.rank(pct=True) * levels).round()
    frame = data.assign(w=w, copy=w + gap * (data.index == 5))
    assert np.isfinite(proximal(frame, treatment_proxies="z1 + copy").fit("POR").ate)


@pytest.mark.parametrize("origin", [2000, 20200101])
def test_a_product_that_cannot_be_centred_adds_no_instrument(data, origin):
    options = {"covariates": "x + t", "outcome_bridge": "a + w + I(a * t)"}
    near, far = (fortified(data.assign(t=t + data.index % 28), **options) for t in (0, origin))
    assert_same(near.fit(), far.fit(), 1e-6)


@pytest.mark.parametrize("origin", [20200101, 1.7e9, -1e13])
def test_regressions_do_not_depend_on_an_origin(data, origin):
    options = {"covariates": "x * t", "outcome_model": "a * t * x", "propensity_model": "t * w"}
    near, far = (doubly_robust(data.assign(t=t + data.index % 28), **options) for t in (0, origin))
    assert_same(near.fit(), far.fit())
