"""The GLM solver against statsmodels, and in any units."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import fortproxy as fp
from fortproxy._equations.glm import solve_glm

N = 500
FAMILIES = {
    "linear": families.Gaussian(),
    "log-linear": families.Gaussian(links.Log()),
    "poisson": families.Poisson(),
    "negative binomial": families.NegativeBinomial(alpha=0.7),
    "gamma": families.Gamma(links.Log()),
    "inverse gamma": families.Gamma(),
    "tweedie": families.Tweedie(var_power=1.5),
    "logit": families.Binomial(),
    "probit": families.Binomial(links.Probit()),
    "cloglog": families.Binomial(links.CLogLog()),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_equals_statsmodels(name):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    design = np.vstack([np.ones(N), rng.uniform(-1, 1, (3, N))])
    offset, shares = rng.uniform(0, 0.05, N), rng.dirichlet(np.full(N, 5))
    response = 1.0 + rng.poisson(np.exp(0.4 * design[1] + 0.3 * design[2] ** 2))
    if isinstance(family, families.Binomial):
        response = (response > 2).astype(float)
    ours = solve_glm("model", design, response, shares, family, offset)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = sm.GLM(response, design.T, family, offset=offset, var_weights=shares)
        params = peer.fit(tol=1e-13, tol_criterion="params").params
    np.testing.assert_allclose(ours.params, params, atol=1e-10)
    np.testing.assert_allclose(ours.rows.error * shares, peer.score_factor(params, 1.0), atol=1e-11)
    np.testing.assert_allclose(
        ours.rows.curvature * shares, peer.hessian_factor(params, 1.0), atol=1e-9
    )
    assert not ours.diverging.any()


@pytest.mark.parametrize("name", ["linear", "log-linear", "poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("unit", [1e-20, 1e-8, 1e6, 1e15])
def test_the_effect_follows_the_outcomes_unit(data, name, unit):
    def fit(scale):
        frame = data.assign(y=scale * np.exp(data.y / 4))
        family = FAMILIES[name]
        return fp.DoublyRobust.from_formula("y ~ a", frame, covariates="x + w", family=family).fit()

    np.testing.assert_allclose(fit(unit).params / unit, fit(1).params, rtol=1e-8)
    np.testing.assert_allclose(fit(unit).bse / unit, fit(1).bse, rtol=1e-8)


@pytest.mark.parametrize("level", [1e6, 1e12])
def test_large_counts_with_no_extra_dispersion(level):
    rng = np.random.default_rng(1)
    design = np.vstack([np.ones(N), rng.normal(size=N)])
    counts = rng.poisson(level * np.exp(design[1])).astype(float)
    found = solve_glm("model", design, counts, np.full(N, 1 / N), families.Poisson())
    np.testing.assert_allclose(found.params, [np.log(level), 1], atol=level**-0.5)


@pytest.mark.parametrize("name", ["logit", "probit", "poisson"])
def test_separated_rows_are_found(name):
    rng = np.random.default_rng(2)
    design = np.vstack([np.ones(N), rng.normal(size=N), np.arange(N) < 7])
    response = (rng.random(N) < 0.4) * (1 - design[2])
    found = solve_glm("model", design, response, np.full(N, 1 / N), FAMILIES[name])
    assert np.flatnonzero(found.diverging).tolist() == list(range(7))
