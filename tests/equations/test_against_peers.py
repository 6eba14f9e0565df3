"""Estimates and sandwiches against linearmodels, statsmodels, delicatessen and plain NumPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from delicatessen import MEstimator
from linearmodels.iv import IV2SLS
from scipy.optimize import minimize
from scipy.special import expit

import fortproxy as fp
from tests.helpers import columns, doubly_robust, fortified, product_names, proximal, residual

BASIS = ("", "x", "z1", "z2")


def two_stage(data, exogenous, endogenous, instruments, weights=None, **fit):
    parts = (columns(data, *terms) for terms in (("a", *exogenous), endogenous, instruments))
    return IV2SLS(data.y, *parts, weights=weights).fit(**fit)


@pytest.mark.parametrize("weighted", [False, True])
def test_fpor_is_two_stage_least_squares(data, weighted):
    weights = np.random.default_rng(0).uniform(0.2, 3, len(data)) if weighted else None
    ours = fortified(data, weights=weights).fit()
    peer = two_stage(data, BASIS, ["w"], ["a z1", "a z2", "z1 z2"], weights)
    np.testing.assert_allclose(ours.outcome_bridge.params, peer.params.iloc[[0, -1]], rtol=1e-8)
    assert ours.params["fPOR"] == pytest.approx(peer.params.iloc[0], rel=1e-8)


@pytest.mark.parametrize("gamma", [1, 2, 3, 4, 5])
def test_default_instruments_for_every_gamma(gamma):
    data = fp.datasets.make_linear_gaussian(2000, 0, n_candidates=5, n_outcome_proxies=2)
    names = [f"z{k}" for k in range(1, 6)]
    ours = fortified(data, outcome_proxies="w1 + w2", treatment_proxies=names, gamma=gamma).fit()
    orders = [1] if gamma == 5 else [6 - gamma, 7 - gamma]
    instruments = [f"a {name}" for name in names] + product_names(names, orders)
    peer = two_stage(
        data, ["x", *product_names(names, range(6 - gamma))], ["w1", "w2"], instruments
    )
    assert ours.params["fPOR"] == pytest.approx(peer.params.iloc[0], rel=1e-8)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_just_identified_sandwich(data, clustered, weighted):
    groups = np.arange(len(data)) % 40 if clustered else None
    weights = 1 + np.arange(len(data)) % 3 if weighted else None
    ours = fortified(data, instruments="a + a:z1", weights=weights).fit(groups=groups)
    kind = {"cov_type": "clustered", "clusters": groups} if clustered else {"cov_type": "robust"}
    peer = two_stage(data, BASIS, ["w"], ["a z1"], weights, **kind)
    np.testing.assert_allclose(ours.outcome_bridge.bse, peer.std_errors.iloc[[0, -1]], rtol=1e-8)
    assert ours.bse["fPOR"] == pytest.approx(peer.std_errors.iloc[0], rel=1e-8)


def test_por_is_proximal_two_stage_least_squares(data):
    ours = proximal(data).fit()
    peer = two_stage(data, ["", "x"], ["w"], ["z1", "z2"])
    assert ours.params["POR"] == pytest.approx(peer.params.iloc[0], rel=1e-8)


def balance_system(data):
    basis = columns(data, *BASIS)
    balance = residual(columns(data, "a", "w", "a w", "a x"), basis)
    return basis, balance, np.array([len(data), 0, data.w.sum(), data.x.sum()])


def test_linear_weights_are_the_least_that_balance(data):
    basis, balance, target = balance_system(data)
    terms = np.linalg.qr(residual(columns(data, "a", "a z1", "a z2", "z1 z2", "a x"), basis))[0]
    signed = terms @ np.linalg.pinv(balance.T @ terms) @ target
    result = fortified(data).fit()
    np.testing.assert_allclose(result.balancing_weights * (2 * data.a - 1), signed, atol=1e-9)
    assert result.params["fPIPW"] == pytest.approx((signed * data.y).mean(), rel=1e-9)
    assert result.params["fPMR"] == pytest.approx(result.params["fPIPW"], rel=1e-11)


def test_too_few_linear_terms_give_the_gmm_solution(data):
    basis, balance, target = balance_system(data)
    terms = residual(columns(data, "", "z1") * (2 * data[["a"]].to_numpy() - 1), basis)
    slope, weight = balance.T @ terms, np.linalg.inv(balance.T @ balance)
    signed = terms @ np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight @ target)
    result = fortified(data, treatment_bridge="z1").fit()
    error = residual((data.y - result.outcome_bridge.predict(data)).to_numpy(), basis)
    assert result.params["fPIPW"] == pytest.approx((signed * data.y).mean(), rel=1e-9)
    assert result.ate == pytest.approx(result.params["fPOR"] + (signed * error).mean(), rel=1e-9)


@pytest.mark.parametrize("link", ["exp", "exp-signed"])
def test_exponential_bridge_minimises_its_objective(data, link):
    basis, balance, target = balance_system(data)
    sign, weight = 2 * data.a.to_numpy() - 1, np.linalg.inv(balance.T @ balance)
    terms = columns(data, "", "z1", "z2", "a", "x") * (sign[:, None] if link != "exp" else 1)

    def objective(t):
        q = 1 + np.exp(terms @ t)
        gap = balance.T @ (sign * q) - target
        return gap @ weight @ gap + 5 * (q**2).mean() + ((terms @ t) ** 2).mean()

    result = fortified(data, link=link, treatment_bridge="z1 + z2 + a + x", penalty=5).fit()
    # The signed form has several local minima, so the search starts in the same valley.
    start = np.zeros(5) if link == "exp" else result.treatment_bridge.params + 0.05
    best = minimize(objective, start, method="Nelder-Mead", tol=1e-10, options={"maxiter": 9999})
    np.testing.assert_allclose(result.treatment_bridge.params, best.x, atol=1e-5)
    signed = residual(sign * (1 + np.exp(terms @ best.x)), basis)
    assert result.params["fPIPW"] == pytest.approx((signed * data.y).mean(), abs=1e-5)


def test_exponential_bridge_finds_the_papers_coefficients():
    data = fp.datasets.make_invalid_proxy(100_000, seed=0)
    result = fortified(data, link="exp", treatment_bridge="z1 + z2 + a + x").fit()
    assert result.diagnostics.penalty == pytest.approx(1, abs=1e-3)
    assert result.treatment_bridge.params["z1"] == pytest.approx(-1, abs=0.1)
    np.testing.assert_allclose(result.outcome_bridge.params, [2, -0.5], atol=0.015)


def test_whole_stack_against_delicatessen(data):
    """A just-identified system, with the projection's regressions written out as equations."""
    basis, sign = columns(data, *BASIS), 2 * data.a.to_numpy() - 1
    bridge, instruments = columns(data, "a", "w"), columns(data, "a", "z1 z2")
    terms, y = columns(data, "", "z1") * sign[:, None], data.y.to_numpy()

    def equations(theta):
        b, r, t, p, (por, pipw, pmr) = np.split(np.array(theta), [2, 6, 8, 12])
        error, signed = y - bridge @ b - basis @ r, terms @ t - basis @ p
        return np.vstack(
            [
                np.hstack([instruments, basis]).T * error,
                np.hstack([bridge, basis]).T * signed - np.eye(6)[:, :1],
                np.full(len(y), b[0] - por),
                signed * y - pipw,
                b[0] + signed * error - pmr,
            ]
        )

    peer = MEstimator(equations, init=[0.0] * 15)
    peer.estimate(solver="lm", tolerance=1e-13, deriv_method="capprox", dx=1e-5)
    ours = fortified(data, instruments="a + z1:z2", treatment_bridge="z1", balance="a + w").fit()
    np.testing.assert_allclose(ours.params, peer.theta[-3:], rtol=1e-7)
    np.testing.assert_allclose(ours.cov_params(), peer.variance[-3:, -3:], rtol=1e-5)


@pytest.mark.parametrize("family", [sm.families.Gaussian(), sm.families.Binomial()])
def test_doubly_robust_against_statsmodels(data, family):
    if isinstance(family, sm.families.Binomial):
        data = data.assign(y=(data.y + np.random.default_rng(0).normal(size=600) > 2) * 1.0)
    covariates = columns(data, "", "w", "z1", "z2", "x")
    p = expit(covariates @ sm.Logit(data.a, covariates).fit(disp=0).params)
    fit = sm.GLM(data.y, np.column_stack([covariates, data.a]), family).fit(tol=1e-12)
    m0, m1 = (fit.predict(np.column_stack([covariates, np.full(600, arm)])) for arm in (0, 1))
    up, down = data.a / p, (1 - data.a) / (1 - p)
    expected = [
        (m1 - m0).mean(),
        np.average(data.y, weights=up) - np.average(data.y, weights=down),
        (m1 - m0 + up * (data.y - m1) - down * (data.y - m0)).mean(),
    ]
    np.testing.assert_allclose(doubly_robust(data, family=family).fit().params, expected, rtol=1e-7)


def test_outcome_regression_has_the_hc0_error(data):
    peer = sm.OLS(data.y, columns(data, "a", "", "w", "z1", "z2", "x")).fit(cov_type="HC0")
    assert doubly_robust(data).fit().bse["OR"] == pytest.approx(peer.bse.iloc[0], rel=1e-8)


@pytest.mark.parametrize(
    ("gamma", "expected"), [(2, -1.258648), (4, -1.191293), (6, -1.402597), (8, -1.460699)]
)
def test_rhc_fpor(rhc, gamma, expected):
    candidates = f"({' + '.join(fp.datasets.RHC_TREATMENT_PROXIES)})"
    instruments = f"rhc + rhc:{candidates} + {candidates} ** {9 - gamma}"
    model = fp.FortifiedProximal.from_formula(
        "t3d30 ~ rhc", rhc, **rhc.attrs["roles"], gamma=gamma, instruments=instruments
    )
    assert model.fit("fPOR").ate == pytest.approx(expected, abs=5e-7)


def test_rhc_conventional(rhc):
    roles, valid = rhc.attrs["roles"], ["pafi1", "paco21"]
    others = [name for name in roles["treatment_proxies"] if name not in valid]
    roles = {**roles, "treatment_proxies": valid, "covariates": roles["covariates"] + others}
    result = fp.Proximal.from_formula("t3d30 ~ swang1", rhc, treated="RHC", **roles).fit("POR")
    assert (result.ate, result.ate_se) == pytest.approx((-1.871181, 0.456000), abs=5e-7)


@pytest.mark.parametrize("term", ["w:np.exp(x)", "I(w * np.exp(x))", "I(2 * w / np.exp(-x))"])
def test_instruments_extend_to_a_modifier_of_w(data, term):
    ours = fortified(data, outcome_bridge=f"a + w + {term}").fit()
    instruments = ["a z1", "a z2", "z1 z2"]
    peer = two_stage(
        data.assign(e=np.exp(data.x)),
        [*BASIS, "e", "e z1", "e z2"],
        ["w", "w e"],
        [*instruments, "a e", *(f"{each} e" for each in instruments)],
    )
    assert ours.params["fPOR"] == pytest.approx(peer.params.iloc[0], rel=1e-8)
    np.testing.assert_allclose(ours.treatment_bridge.predict(data), ours.balancing_weights)


def test_the_default_weights_do_not_need_z_among_the_instruments(data):
    narrow = fortified(data, gamma=2, instruments="a + a:z1 + a:z2").fit()
    assert narrow.ate == pytest.approx(fortified(data, gamma=2).fit().ate, rel=1e-9)
