"""Writes the saved result of the current format version, and what must be read back from it.

Run it once when the version changes. The files of older versions are never rewritten.
"""

import json
from pathlib import Path

import numpy as np

import fortproxy as fp
from fortproxy._results.storage import FORMAT_VERSION

NEW_ROWS = {
    "a": ["no", "yes"],
    "w": [-1, 0.5],
    "z1": [1, -2],
    "z2": [0, 1],
    "x": [0.1, 1],
    "g": ["p", "q"],
}


def readings(result):
    report = result.diagnostics
    values = {
        "estimates": result.tidy().drop(columns="p_value").astype(float),
        "sandwich": result.bse_sandwich,
        "draws": result.bootstrap_draws,
        "influence": result.influence.head(3).reset_index(),
        "weights": result.balancing_weights.head(3),
        "diagnostics": [report.strength, report.overidentification.statistic, report.penalty],
        "balance": report.balance.before,
        "h": [*result.outcome_bridge.bse, *result.outcome_bridge.predict(NEW_ROWS)],
        "q": [*result.treatment_bridge.bse, *result.treatment_bridge.predict(NEW_ROWS)],
        "subgroups": result.subgroup_effects("g").conf_int(),
        "robust set": result.robust_conf_set().intervals,
        "union": result.union_conf_set().subsets.estimate,
        "summary": ["148 used" in str(result.summary())],
    }
    return {
        name: np.ravel(np.asarray(value, dtype=float)).tolist() for name, value in values.items()
    }


if __name__ == "__main__":
    data = fp.datasets.make_invalid_proxy(150, seed=0)
    data = data.assign(
        a=np.where(data.a, "yes", "no"),
        g=np.where(data.index % 2, "p", "q"),
        y=data.y.mask(data.index < 2),
    )
    result = fp.FortifiedProximal.from_formula(
        "y ~ a",
        data,
        outcome_proxies="w",
        treatment_proxies="z1 + z2",
        covariates="standardize(x) + np.sin(x) + g",
        gamma=1,
        treated="yes",
        weights=1 + np.arange(150) % 2,
        outcome_bridge="a + w + a:g",
        link="exp",
    ).fit(cov_type="bootstrap", n_boot=4, seed=0, groups=np.arange(150) // 2)
    stem = Path(__file__).with_name(f"version{FORMAT_VERSION}")
    with stem.with_suffix(".fortproxy").open("xb") as handle:
        result.save(handle)
    stem.with_suffix(".json").write_text(json.dumps(readings(result)) + "\n")
