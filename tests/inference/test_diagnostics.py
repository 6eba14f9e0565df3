import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IVGMM
from scipy.linalg import eigh, sqrtm

import fortproxy as fp
from tests.helpers import columns, doubly_robust, fortified, proximal, residual

EXOGENOUS, EXCLUDED = ("", "x", "z1", "z2", "a"), ("a z1", "a z2", "z1 z2")


@pytest.mark.parametrize("weights", [np.ones(600), 1.0 + np.arange(600) % 4])
def test_one_proxy_gives_the_first_stage_f_tests(data, weights):
    model = sm.WLS(data.w, columns(data, *EXCLUDED, *EXOGENOUS), weights)
    strength = fortified(data, weights=weights).fit().diagnostics.outcome_strength
    restriction = np.eye(8)[:3]
    assert strength.cragg_donald == pytest.approx(model.fit().f_test(restriction).fvalue)
    assert strength.kleibergen_paap == pytest.approx(
        model.fit(cov_type="HC1").f_test(restriction).fvalue
    )
    assert (strength.n_instruments, strength.n_endogenous) == (3, 1)
    groups = np.arange(600) % 40
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    clustered = fortified(data, weights=weights).fit(groups=groups).diagnostics.outcome_strength
    assert clustered.kleibergen_paap == pytest.approx(peer.f_test(restriction).fvalue * 37 / 40)


def test_two_proxies_against_the_textbook_formulas():
    data = fp.datasets.make_linear_gaussian(800, 0, n_candidates=4, n_outcome_proxies=2)
    names = ["z1", "z2", "z3", "z4"]
    result = proximal(data, outcome_proxies="w1 + w2", treatment_proxies=names).fit()
    exogenous = columns(data, "", "x", "a")
    w, z = (residual(columns(data, *terms), exogenous) for terms in (["w1", "w2"], names))
    error, dof = residual(w, z), 800 - 7
    smallest = eigh((w - error).T @ (w - error), error.T @ error / dof)[0][0]
    # Kleibergen and Paap (2006): test the smallest singular value of the normalised coefficients.
    left, right = np.linalg.inv(sqrtm(z.T @ z)), np.linalg.inv(sqrtm(error.T @ error))
    u, _, vt = np.linalg.svd(theta := left @ z.T @ w @ right)
    rows = np.array([np.kron(e, g) for e, g in zip(error @ right, z @ left, strict=True)])
    pick = np.kron(vt[1:], u[:, 1:].T)
    value = pick @ theta.ravel(order="F")
    rank = value @ np.linalg.solve(pick @ rows.T @ rows @ pick.T, value)
    strength = result.diagnostics.outcome_strength
    assert strength.cragg_donald == pytest.approx(smallest / 4)
    assert strength.kleibergen_paap == pytest.approx(rank / 4 * dof / 800)


def test_two_proxies_of_one_confounder_are_weak_though_each_is_strong(data):
    frame = data.assign(w2=data.w + np.random.default_rng(0).normal(0, 0.3, 600))
    assert not fortified(frame, outcome_proxies="w2").fit("fPOR").diagnostics.weak
    assert fortified(frame, outcome_proxies="w + w2").fit("fPOR").diagnostics.weak


@pytest.mark.parametrize("clustered", [False, True])
def test_hansens_j_against_linearmodels(data, clustered):
    groups = np.arange(600) % 60 if clustered else None
    weighting = {"weight_type": "clustered", "clusters": groups} if clustered else {}
    peer = IVGMM(data.y, columns(data, *EXOGENOUS), data.w, columns(data, *EXCLUDED), **weighting)
    expected = peer.fit().j_stat
    ours = fortified(data).fit(groups=groups).diagnostics.overidentification
    assert (ours.statistic, ours.df, ours.pvalue) == pytest.approx(
        (expected.stat, 2, expected.pval)
    )
    assert fortified(data, instruments="a + a:z1").fit().diagnostics.overidentification is None


@pytest.mark.parametrize("build", [fortified, doubly_robust])
def test_balance_and_weights(data, build):
    result = build(data, **({"link": "exp"} if build is fortified else {})).fit()
    report, q = result.diagnostics, result.balancing_weights
    means = data.groupby("a").w.mean()
    signed = q * (2 * data.a - 1)
    if build is doubly_robust:
        signed = signed / q.groupby(data.a).transform("sum") * 600
    expected = np.array([means[1] - means[0], (signed * data.w).mean()]) / data.w.std(ddof=0)
    np.testing.assert_allclose(report.balance.loc["w"], expected, rtol=1e-7)
    assert report.max_weight == pytest.approx(q.abs().max())
    assert report.effective_sample_size == pytest.approx(q.sum() ** 2 / (q**2).sum())


def test_weak_proxies_are_flagged_everywhere():
    data = fp.datasets.make_linear_gaussian(3000, 0)
    with pytest.warns(fp.WeakProxyWarning, match=r"Report conf_set\(\)"):
        result = fortified(data, treatment_proxies="z1 + z2 + z3", gamma=2).fit()
    assert result.diagnostics.weak is True and result.tidy().weak.all()
    for table in (result.summary(), fp.compare([result]), result.outcome_bridge.summary()):
        for form in ("text", "latex", "html", "markdown", "csv"):
            assert "Weak proxies" in getattr(table, f"as_{form}")()
    assert "Weak proxies" in " ".join(fp.compare([result]).to_frame().attrs["notes"])


@pytest.mark.parametrize("link", ["linear", "exp"])
def test_the_papers_design_gives_no_warning(link):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = fortified(fp.datasets.make_invalid_proxy(3000, 0), link=link).fit()
    assert result.diagnostics.weak is False


def test_too_few_clusters_to_measure_strength_are_named_as_the_cause(data):
    with pytest.warns(fp.FortproxyWarning, match="clusters are too few to confirm") as caught:
        result = fortified(data).fit(groups=data.index % 3)
    assert len(caught) == 1 and result.diagnostics.problems == ("clusters",)
    assert "nan" not in str(result)


def test_a_bridge_that_cannot_balance_warns_and_gets_a_large_penalty():
    data = fp.datasets.make_invalid_proxy(3000, 0)
    with pytest.warns(fp.BalanceWarning, match="more imbalance"):
        result = fortified(data, link="exp", treatment_bridge="z1:x + z2:x + a + x").fit()
    assert result.diagnostics.penalty > 100
    assert abs(result.ate - 2) < 3 * result.ate_se < abs(result.params["fPIPW"] - 2) * 2


@pytest.mark.parametrize("curve", [lambda x, v: x**2, lambda x, v: x * v])
def test_strength_that_is_only_curvature_in_the_covariates_is_flagged(curve):
    rng = np.random.default_rng(0)
    x, v, u, *noise = rng.standard_normal((7, 3000))
    a = (rng.logistic(size=3000) < u).astype(int)
    data = {"a": a, "x": x, "v": v, "z1": u + x + noise[0], "z2": u + x + 2 * v + noise[1]}
    data |= {"w": u + curve(x, v) + noise[2], "y": 2 * a + u + x + noise[3]}
    with pytest.warns(fp.WeakProxyWarning, match=r"curvature.*LeastSquares\('auto'\)"):
        result = fortified(data, covariates="x + v").fit()
    strength = result.diagnostics.outcome_strength
    assert min(strength.cragg_donald, strength.kleibergen_paap) > 20
    assert result.ate - 2 > 4 * result.ate_se


def test_strength_after_curvature_is_an_f_test(data):
    second_order = ("x x", "z1 z1", "z2 z2", "x z1", "x z2")
    fit = sm.OLS(data.w, columns(data, *EXCLUDED, *EXOGENOUS, *second_order)).fit()
    strength = fortified(data).fit().diagnostics.outcome_strength
    assert strength.after_curvature == pytest.approx(fit.f_test(np.eye(13)[:3]).fvalue)


def test_a_bridge_that_the_projection_flattens_is_named_as_the_cause(data):
    with pytest.warns(fp.WeakProxyWarning, match="removes every candidate"):
        fortified(data, link="exp-signed").fit()
