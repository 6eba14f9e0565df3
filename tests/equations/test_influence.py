"""Influence values are the derivatives of the estimates in the rows' weights."""

import numpy as np
import pytest
import statsmodels.api as sm

import fortproxy as fp
from fortproxy.projections import ChangeOfMeasure, Identity, LeastSquares
from tests.helpers import doubly_robust, fortified, proximal, with_group

WRONG_H = {"outcome_bridge": "a + I(w * np.abs(x) ** 0.5)"}
WRONG_Q = {"residual": "I(z1**2) + I(z2**2) + x", "treatment_bridge": "z1:x + z2:x + a + x"}
MIXED = {"treatment_proxies": "z1 + C(z2 > 0) + g", "gamma": 2, "projection": ChangeOfMeasure()}
CASES = {
    "default": (fortified, {}),
    "wrong h": (fortified, WRONG_H),
    "wrong q": (fortified, WRONG_Q),
    "gmm q": (fortified, {"treatment_bridge": "z1"}),
    "narrow balance": (fortified, {"balance": "a + a:x"}),
    "interactions": (fortified, {"outcome_bridge": "a + w + a:w + a:x + w:x"}),
    "splines": (fortified, {"projection": LeastSquares("spline"), "covariates": "x + g"}),
    "one-arm level": (fortified, {"covariates": "x + lone", "outcome_bridge": "a + w + a:lone"}),
    "exp": (fortified, {"link": "exp"}),
    "exp, fixed penalty": (fortified, {"link": "exp", "penalty": 7}),
    "exp, wrong h": (fortified, {"link": "exp", **WRONG_H}),
    "exp, wrong q": (fortified, {"link": "exp", **WRONG_Q}),
    "exp, penalty in play": (
        fortified,
        {"link": "exp", "treatment_bridge": "z2 + I(z1 + 4 * np.sin(99 * x))"},
    ),
    "exp-signed": (fortified, {"link": "exp-signed"}),
    "identity": (fortified, {"projection": Identity(), "residual": "x + z2"}),
    "identity, exp": (fortified, {"projection": Identity(), "link": "exp", **WRONG_Q}),
    "measure": (fortified, {"projection": ChangeOfMeasure(), "residual": "x"}),
    "measure, exp": (fortified, {"projection": ChangeOfMeasure(), "link": "exp"}),
    "measure, mixed": (fortified, MIXED),
    "measure, mixed, exp": (fortified, {**MIXED, "link": "exp"}),
    "proximal": (proximal, {}),
    "proximal, exp": (proximal, {"link": "exp"}),
    "doubly robust": (doubly_robust, {"outcome_model": "a * x + w"}),
    "probit": (
        doubly_robust,
        {
            "formula": "I(y + z2 > 2) ~ a",
            "treatment_proxies": "z1",
            "family": sm.families.Binomial(sm.families.links.Probit()),
        },
    ),
}


@pytest.fixture(scope="module")
def sample():
    data = with_group(fp.datasets.make_invalid_proxy(400, seed=3))
    return data.assign(lone=np.where((data.a == 1) & (data.index < 30), "only", data.g))


def directional_derivative(estimate, weights, direction, step=1e-5):
    up, down = (estimate(weights * np.exp(side * step * direction)) for side in (1, -1))
    return (up - down) / (2 * step)


@pytest.mark.parametrize("case", CASES)
def test_influence_is_the_derivative_in_the_weights(sample, case):
    build, options = CASES[case]
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, len(sample))
    result = build(sample, weights=weights, **options).fit()
    # A random direction checks every row at once; two single rows check the definition.
    for direction in [rng.standard_normal(400), *np.eye(400)[[0, 123]]]:
        numeric = directional_derivative(
            lambda w: build(sample, weights=w, **options).fit().params, weights, direction
        )
        analytic = direction @ result.influence / result.nobs
        np.testing.assert_allclose(analytic, numeric, rtol=1e-4, atol=1e-5 * result.bse.max())
    np.testing.assert_allclose(result.cov_params(), result.influence.T @ result.influence / 400**2)


def test_the_penalty_case_is_where_the_rule_is_steep(sample):
    build, options = CASES["exp, penalty in play"]
    assert 3 < build(sample, **options).fit().diagnostics.penalty < 50


@pytest.mark.parametrize("options", [{}, {"link": "exp"}, {"outcome_bridge": "a * x + w"}])
def test_errors_of_bridges_and_subgroups_are_the_infinitesimal_jackknife(options):
    data = fp.datasets.make_invalid_proxy(240, seed=2)
    groups = np.arange(240) % 30

    def parts(weights):
        result = fortified(data, weights=weights, **options).fit(groups=groups)
        extra = [result.subgroup_effects(data.x > 0)] if "outcome_bridge" in options else []
        return [result.outcome_bridge, result.treatment_bridge, *extra]

    def estimate(weights):
        return np.concatenate([part.params for part in parts(weights)])

    slopes = np.array([directional_derivative(estimate, 1.0, groups == g) for g in range(30)])
    errors = np.concatenate([part.bse for part in parts(None)])
    np.testing.assert_allclose(errors, np.sqrt((slopes**2).sum(axis=0)), rtol=1e-4)


def test_many_blocks_of_rows_agree_with_one(data, monkeypatch):
    def everything():
        result = fortified(data, link="exp").fit(groups=np.arange(600) % 50)
        report = result.diagnostics
        tests = [report.strength, report.overidentification.statistic, report.imbalance.statistic]
        return [*result.params, *result.bse, *tests, *result.robust_conf_set().intervals[0]]

    whole = everything()
    monkeypatch.setattr("fortproxy._linalg.sample._CHUNK_ROWS", 77)
    np.testing.assert_allclose(everything(), whole, rtol=1e-7)
