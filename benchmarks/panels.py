"""Absorbed effects: speed against pyfixest, and coverage in a short panel."""

from functools import partial

import numpy as np
import pandas as pd
from report import arguments, percent, publish, run_parts
from timing import faster, process_bytes, seconds, within

import fortproxy as fp

CASES = {
    "n = 1,000,000, no effects": (10**6, 50_000, None, None, 4),
    "n = 1,000,000, 50,000 levels, clustered": (10**6, 50_000, "firm", "firm", 2),
    "the same, and a factor of 1,000 levels": (10**6, 50_000, "firm + year", "firm", 1.2),
    "n = 20,000, 1,000 levels": (20_000, 1000, "firm", None, 1),
}


def panel(n, n_levels):
    """The paper's design, with firm effects, in random order. The peer gets its products made."""
    rng, data = np.random.default_rng(0), fp.datasets.make_invalid_proxy(n, 0)
    firm, year = rng.integers(n_levels, size=n), rng.integers(n_levels // 50, size=n)
    products = {"az1": data.a * data.z1, "az2": data.a * data.z2, "z1z2": data.z1 * data.z2}
    return data.assign(firm=firm, year=year, y=data.y + rng.normal(size=n_levels)[firm], **products)


def ours(data, absorb, groups):
    roles = {"outcome_proxies": "w", "treatment_proxies": "z1 + z2", "covariates": "x", "gamma": 1}
    model = fp.FortifiedProximal.from_formula("y ~ a", data, **roles, absorb=absorb)
    return model.fit(groups=groups).params["fPOR"]


def peer(data, absorb, groups):
    import pyfixest

    formula = f"y ~ a + x + z1 + z2 {f'| {absorb}' if absorb else ''} | w ~ az1 + az2 + z1z2"
    return pyfixest.feols(formula, data, vcov={"CRV1": groups} if groups else "hetero").coef()["a"]


def extra_bytes(work, n, n_levels):
    """What a fit adds to a fresh process's peak memory. pyfixest allocates outside Python too."""
    prepare = f"import panels; d = panels.panel({n}, {n_levels}); a = 'firm', 'firm'"
    return process_bytes(f"{prepare}; panels.{work}(d[:5000], *a)", f"panels.{work}(d, *a)")


def panel_rows():
    for name, (n, n_levels, absorb, groups, target) in CASES.items():
        data = panel(n, n_levels)
        works = [partial(fit, data, absorb, groups) for fit in (ours, peer)]
        assert abs(works[0]() / works[1]() - 1) < 1e-8
        yield faster(f"{name}: against pyfixest", *seconds(*works, rounds=5), target)
    sizes = [(10**6, 50_000), (10**5, 5000)]
    memory = [extra_bytes("ours", *size) for size in sizes]
    name = "n = 1,000,000, 50,000 levels, clustered"
    yield within(
        f"{name}: memory, against pyfixest", memory[0], extra_bytes("peer", *sizes[0]), 1, "bytes"
    )
    times = seconds(*(partial(ours, panel(*size), "firm", "firm") for size in sizes), rounds=5)
    yield within(f"{name}: time, against a tenth of both", *times, 12)
    yield within(f"{name}: memory, against a tenth of both", *memory, 12, "bytes")


def short_panel(seed):
    """100 units seen three times each."""
    u, *noise = np.random.default_rng(seed).normal(size=(5, 300))
    a = 1 * (u + 2 * noise[0] > 0)
    proxies = {"z": u + noise[1] / 2, "w": u + noise[2] / 2}
    return pd.DataFrame({"id": np.arange(300) // 3, "a": a, "y": 2 * a + u + noise[3], **proxies})


def corrections(data):
    roles = {"outcome_proxies": "w", "treatment_proxies": "z", "absorb": "id"}
    fit = fp.Proximal.from_formula("y ~ a", data, **roles).fit
    return {
        "none (warned of):": fit(),
        "`small_sample`:": fit(small_sample=True),
        "clustered by unit:": fit(groups="id"),
        "both:": fit(groups="id", small_sample=True),
    }


def short_panels(options):
    study = fp.simulation.run(short_panel, corrections, options.reps, truth=2, n_jobs=options.jobs)
    rows = [
        [*name.split(": "), f"{row.sd:.3f}", f"{row.mean_se:.3f}", percent(row.coverage)]
        for (_, name), row in study.summary().iterrows()
        if not name.endswith("PIPW")
    ]
    publish(options, "short panel", ["correction", "estimator", "SD", "mean SE", "covers"], rows)


PARTS = {"short-panel": short_panels}

if __name__ == "__main__":
    run_parts(arguments(__doc__, 500), PARTS)
