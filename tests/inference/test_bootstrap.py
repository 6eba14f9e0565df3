import numpy as np
import pandas as pd
import pytest

import fortproxy as fp
from fortproxy.projections import ChangeOfMeasure, Identity
from tests.helpers import doubly_robust, fortified, proximal, with_group


def boot(model, n_boot, **options):
    return model.fit(cov_type="bootstrap", n_boot=n_boot, **{"seed": 5, **options})


def drawn(number, n_units):
    stream = np.random.SeedSequence(5, spawn_key=(number,))
    return np.random.default_rng(stream).integers(n_units, size=n_units)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (fortified, {}),
        (fortified, {"outcome_bridge": "a * (w + x)"}),
        (fortified, {"link": "exp"}),
        (fortified, {"projection": ChangeOfMeasure()}),
        (fortified, {"projection": Identity()}),
        (proximal, {}),
        (doubly_robust, {}),
    ],
)
@pytest.mark.parametrize("clustered", [False, True])
def test_a_draw_is_a_fresh_fit_to_the_resample(data, build, options, clustered):
    frame = data.assign(wt=1 + data.index % 3, site=data.index // 10 if clustered else data.index)
    result = boot(build(frame, weights="wt", **options), 3, groups="site" if clustered else None)
    for number, draw in result.bootstrap_draws.iterrows():
        resample = frame.set_index("site").loc[drawn(number, frame.site.nunique())]
        np.testing.assert_allclose(
            draw, build(resample, weights="wt", **options).fit().params, rtol=1e-7
        )


def test_resamples_that_lose_a_level_are_not_failures(data):
    frame = with_group(data)
    for level, place in (("a rare reference", 0), ("z rare", 1)):
        frame.loc[[frame.index[frame.a == arm][place] for arm in (0, 1)], "g"] = level
    result = boot(fortified(frame, covariates="x + g"), 25)
    assert result.bootstrap_failures == {}
    for number, draw in result.bootstrap_draws.iterrows():
        refit = fortified(frame.iloc[drawn(number, 600)], covariates="x + g").fit()
        np.testing.assert_allclose(draw, refit.params, rtol=1e-7)
    assert boot(doubly_robust(frame, covariates="x + g"), 10).bootstrap_failures == {}


def test_rhc_draws_are_fresh_fits(rhc):
    def model(data):
        roles = {**rhc.attrs["roles"], "gamma": 4}
        return fp.FortifiedProximal.from_formula("t3d30 ~ rhc", data, **roles)

    for number, draw in boot(model(rhc), 4).bootstrap_draws.iterrows():
        np.testing.assert_allclose(
            draw, model(rhc.iloc[drawn(number, 5735)]).fit().params, rtol=1e-7
        )


def test_both_kinds_of_error_and_interval(data):
    result, plain = boot(fortified(data), 600), fortified(data).fit()
    pd.testing.assert_series_equal(result.bse_sandwich, plain.bse)
    np.testing.assert_allclose(result.bse_bootstrap, plain.bse, rtol=0.12)
    np.testing.assert_allclose(result.cov_params(), result.bootstrap_draws.cov())
    np.testing.assert_allclose(
        result.conf_int()[1] - result.params, 1.959964 * result.bse, rtol=1e-6
    )
    quantiles = result.bootstrap_draws.quantile([0.05, 0.95]).T
    np.testing.assert_allclose(result.conf_int(0.1, method="percentile"), quantiles)
    assert not hasattr(plain, "bse_bootstrap")


def test_trim_leaves_out_the_furthest_draws(data):
    result = boot(fortified(data), 200, trim=0.01)
    for name, draws in result.bootstrap_draws.items():
        kept = draws[(draws - draws.median()).abs().nsmallest(198).index]
        assert result.bse[name] == pytest.approx(kept.std())
    assert len(result.bootstrap_draws) == 200 and "1% trimmed" in str(result)


def test_the_seed_fixes_the_draws_for_any_number_of_workers(data):
    model = fortified(data, link="exp")
    one, two, other = boot(model, 20), boot(model, 20, n_jobs=2), boot(model, 20, seed=6)
    assert one.bootstrap_draws.equals(two.bootstrap_draws)
    assert not one.bootstrap_draws.equals(other.bootstrap_draws)


def test_failures_are_counted_and_reported(data):
    frame = pd.concat([data[data.a == 0], data[data.a == 1].head(3)])
    with pytest.warns(fp.ConvergenceWarning, match=r"\d+ of 80 bootstrap replicates failed"):
        result = boot(fortified(frame, covariates=None), 80, estimators="fPOR")
    empty = {k for k in range(80) if not frame.a.iloc[drawn(k, len(frame))].any()}
    assert empty and set(range(80)) - set(result.bootstrap_draws.index) == empty
    assert sum(result.bootstrap_failures.values()) == len(empty)
    assert "replicates failed" in " ".join(fp.compare([result]).notes)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_bar(data, capsys, progress, shown):
    boot(fortified(data), 5, progress=progress)
    assert ("5/5" in capsys.readouterr().err) == shown
