"""The sets against a brute-force search over the same statistic."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import chi2

import fortproxy as fp
from tests.helpers import columns, doubly_robust, fortified, product_names, residual


def brute_force(data, exogenous, own, endogenous, excluded, weights=None, groups=None):
    """S(tau) from whole-sample regressions. Each term in "a" has its contrast after the "a"."""
    share = np.ones(len(data)) if weights is None else weights
    share, n = share / share.sum(), len(data)
    root = np.sqrt(share)[:, None]
    regressors, terms = columns(data, *own, *exogenous), columns(data, *endogenous)
    contrast = columns(data.assign(a=1), *own, *endogenous) - columns(
        data.assign(a=0), *own, *endogenous
    )
    instruments = residual(root * columns(data, *excluded), root * regressors) / root
    solver = np.linalg.pinv(root * regressors) * root.T
    membership = None if groups is None else np.eye(groups.max() + 1)[groups]

    def statistic(beta, tau):
        rest = data.y.to_numpy() - terms @ beta
        fitted = solver @ rest
        error, effects = rest - regressors @ fitted, contrast @ np.append(fitted[: len(own)], beta)
        through = share @ contrast[:, : len(own)] @ solver[: len(own)] * error
        rows = np.column_stack(
            [instruments * (share * error)[:, None], through + share * (effects - share @ effects)]
        )
        means = np.append(rows[:, :-1].sum(axis=0), share @ effects - tau)
        rows = rows if groups is None else membership.T @ rows
        return means @ np.linalg.solve(rows.T @ rows * n / (n - regressors.shape[1]), means)

    def profile(tau):
        starts = np.tan(np.random.default_rng(0).uniform(-1.55, 1.55, (150, len(endogenous))))
        best = sorted(starts, key=lambda beta: statistic(beta, tau))[:3]
        return min(
            minimize(statistic, start, (tau,), "Nelder-Mead", tol=1e-8).fun for start in best
        )

    return profile, chi2.ppf(0.95, len(excluded) + 1 - len(endogenous))


def check(intervals, profile, critical, probes):
    for end in (end for pair in intervals for end in pair if np.isfinite(end)):
        assert profile(end) == pytest.approx(critical, rel=1e-4)
    for tau in probes:
        assert (profile(tau) <= critical) == any(low <= tau <= high for low, high in intervals)


PAPER = (["", "x", "z1", "z2"], ["a"], ["w"], ["a z1", "a z2", "z1 z2"])


@pytest.mark.parametrize(
    "sampling", [{}, {"weights": 1.0 + np.arange(600) % 3, "groups": np.arange(600) % 60}]
)
def test_strong_proxies_give_an_interval(data, sampling):
    result = fortified(data, weights=sampling.get("weights")).fit(groups=sampling.get("groups"))
    found = result.robust_conf_set()
    assert found.kind == "interval" and result.ate in found and 0 not in found
    check(found.intervals, *brute_force(data, *PAPER, **sampling), [1.5, 2, 2.5])
    assert result.robust_conf_set(0.2).width < found.width


def test_treatment_interactions(data):
    frame = data.assign(y=data.y + 2 * data.a * data.x)
    found = fortified(frame, outcome_bridge="a + w + a:w + a:x").fit().robust_conf_set()
    oracle = brute_force(frame, PAPER[0], ["a", "a x"], ["w", "a w"], PAPER[3])
    assert found.kind == "interval" and found.width > 2 * 1.96 * 2 / np.sqrt(600)
    check(found.intervals, *oracle, [1, 2, 3])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("proxies", [["w"], ["w1", "w2"]])
def test_weak_heteroskedastic_proxies(seed, proxies):
    data = fp.datasets.make_linear_gaussian(300, seed, n_outcome_proxies=len(proxies))
    data["y"] += data.z1 * np.random.default_rng(seed).normal(size=300)
    names = ["z1", "z2", "z3"]
    found = (
        fortified(data, outcome_proxies=proxies, treatment_proxies=names, gamma=2)
        .fit()
        .robust_conf_set(0.05)
    )
    excluded = [f"a {name}" for name in names] + product_names(names, [2, 3])
    oracle = brute_force(data, ["", "x", *names], ["a"], proxies, excluded)
    check(found.intervals, *oracle, [-20, 0, 1.5, 2.2, 2.6, 4, 20])


def test_each_subset_of_the_union():
    data = fp.datasets.make_linear_gaussian(3000, 0)
    names = ["z1", "z2", "z3"]
    union = fortified(data, treatment_proxies=names, gamma=2).fit().union_conf_set()
    for row in union.subsets.itertuples():
        valid = list(row.candidates)
        controls = ["", "x", *(name for name in names if name not in valid)]
        oracle = brute_force(data, controls, ["a"], ["w"], valid + [f"a {name}" for name in valid])
        check(row.intervals, *oracle, [row.estimate, 2.0])
        assert oracle[0](row.estimate) == pytest.approx(row.j_statistic, rel=1e-5)
    assert union.subsets.rejected.tolist() == [False, True, True]
    assert union.intervals == union.subsets.intervals.iloc[0] and 2 in union
    assert union.rejected_candidates == ["z3"] and "take z3 as valid" in str(union.summary())


def test_each_kind_of_set_says_what_it_means():
    linear = fp.datasets.make_linear_gaussian(3000, 0)
    weak, wrong = (
        fortified(linear, treatment_proxies="z1 + z2 + z3", gamma=g).fit() for g in (2, 3)
    )
    paper = fortified(fp.datasets.make_invalid_proxy(3000, 0)).fit()
    sets = {
        "unbounded": weak.robust_conf_set(),
        "empty": wrong.robust_conf_set(),
        "disjoint": paper.union_conf_set(),
    }
    for kind, found in sets.items():
        assert found.kind == kind and f"The set is {kind}" in str(found)
    assert sets["empty"].intervals == [] and 2 not in sets["empty"]
    assert 1e9 in sets["unbounded"]


def test_refusals(data):
    frame = data.assign(w2=np.random.default_rng(0).normal(data.w))
    with pytest.raises(ValueError, match="as many columns as the outcome proxies"):
        fortified(frame, outcome_proxies="w + w2").fit().union_conf_set()
    with pytest.raises(ValueError, match="2 subsets, more than max_subsets=1"):
        fortified(data).fit().union_conf_set(max_subsets=1)
    with pytest.raises(ValueError, match="alpha must"):
        fortified(data).fit().robust_conf_set(95)
    with pytest.raises(ValueError, match="models with proxies"):
        doubly_robust(data).fit().robust_conf_set()
    with pytest.warns(fp.FortproxyWarning), pytest.raises(ValueError, match="more clusters"):
        fortified(data).fit(groups=data.index % 4).robust_conf_set()


def test_the_sets_use_the_terms_given_to_any_projection():
    data = fp.datasets.make_invalid_proxy(3000, 0)
    data["y"] += 0.5 * data.z2**2
    assert "non-linearly" in str(fortified(data).fit().robust_conf_set())
    projection = fp.projections.Alternating("z1 + z2 + I(z2**2)")
    result = fortified(data, projection=projection).fit(cov_type="bootstrap", n_boot=2)
    assert 2 in result.robust_conf_set() and 2 in result.union_conf_set()
