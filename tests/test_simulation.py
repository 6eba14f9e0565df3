from functools import partial

import numpy as np
import pytest
import statsmodels.formula.api as smf

import fortproxy as fp
from tests.helpers import fortified

DESIGN = partial(fp.datasets.make_invalid_proxy, 300)


def fit(data):
    return fortified(data).fit()


def test_summary_against_a_plain_loop():
    fits = [fit(DESIGN(np.random.SeedSequence(3, spawn_key=(k,)))) for k in range(30)]
    errors, ses = np.array([[f.ate - 2, f.ate_se] for f in fits]).T
    covered = np.abs(errors) < 1.6448536 * ses
    row = fp.simulation.run(DESIGN, fit, 30, seed=3, alpha=0.1).summary().loc["method", "fPMR"]
    flagged = [bool(f.diagnostics.problems) for f in fits]
    expected = {
        "bias": errors.mean(),
        "bias_mcse": errors.std(ddof=1) / 30**0.5,
        "sd": errors.std(ddof=1),
        "mean_se": ses.mean(),
        "rmse": (errors**2).mean() ** 0.5,
        "coverage": covered.mean(),
        "coverage_mcse": covered.std() / 30**0.5,
        "unflagged_miss": np.mean(~covered & ~np.array(flagged)),
        "flagged": np.mean(flagged),
        "n_reps": 30,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    assert row.sd_mcse == pytest.approx(row.sd / 58**0.5, rel=0.5)


def test_any_estimator_on_any_number_of_workers():
    methods = {
        "ols": lambda d: smf.ols("y ~ 0 + a", d).fit(),
        "sets": lambda d: {"union": fit(d).union_conf_set()},
    }
    one, two = (fp.simulation.run(DESIGN, methods, 6, n_jobs=jobs) for jobs in (1, 2))
    assert one.replications.equals(two.replications)
    assert one.summary().index.tolist() == [("ols", "a"), ("sets", "union")]


def test_problems_and_the_truth_follow_each_fit():
    def design(seed, **truths):
        data = DESIGN(seed)
        data.attrs = {"ate": 2.0, **truths}
        return data

    methods = {
        "all": lambda d: fortified(d).fit("fPOR", groups=d.index % 20),
        "treated": lambda d: fortified(d).fit("fPOR", estimand="ATT"),
    }
    table = fp.simulation.run(partial(design, att=9.0), methods, 2).replications
    assert table.truth.tolist() == [2, 9, 2, 9]
    assert table.problems.str.contains("clusters").tolist() == [True, False, True, False]
    with pytest.raises(ValueError, match=r"attrs\['att'\]"):
        fp.simulation.run(design, methods, 2)


def test_failures_are_counted():
    def sometimes(data):
        return fortified(data, gamma=1 if data.a[0] else 9).fit("fPOR")

    with pytest.warns(fp.ConvergenceWarning, match="gamma must be"):
        row = fp.simulation.run(DESIGN, sometimes, 12).summary().iloc[0]
    assert row.n_reps + row.n_failed == 12 and 0 < row.n_failed < 12


def test_resumes_after_an_interruption(tmp_path):
    path, calls = tmp_path / "study.jsonl", []

    def counted(data):
        calls.append(None)
        if len(calls) == 15:
            raise KeyboardInterrupt
        return fit(data)

    with pytest.raises(KeyboardInterrupt):
        fp.simulation.run(DESIGN, counted, 20, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-20])
    resumed = fp.simulation.run(DESIGN, counted, 20, checkpoint=path)
    assert len(calls) < 15 + 15
    assert resumed.replications.equals(fp.simulation.run(DESIGN, fit, 20).replications)
    assert len(fp.simulation.run(DESIGN, fit, 25, checkpoint=path).replications) == 75


def test_a_checkpoint_of_another_study_is_refused_and_kept(tmp_path):
    path = tmp_path / "study.jsonl"
    fp.simulation.run(DESIGN, fit, 3, checkpoint=path)
    content = path.read_bytes()
    for design, method, seed in [
        (DESIGN, fit, 1),
        (partial(DESIGN, ate=1), fit, 0),
        (DESIGN, lambda data: fortified(data, gamma=2).fit(), 0),
    ]:
        with pytest.raises(ValueError, match="another study"):
            fp.simulation.run(design, method, 3, seed=seed, checkpoint=path)
    assert path.read_bytes() == content
    path.write_text("my notes\n")
    with pytest.raises(ValueError, match="not a simulation checkpoint"):
        fp.simulation.run(DESIGN, fit, 3, checkpoint=path)
    assert path.read_text() == "my notes\n"
