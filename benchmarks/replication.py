"""The three tables of Yu, Shi and Tchetgen Tchetgen (2025), beside ours."""

import warnings
from functools import partial

from report import arguments, checkpoint, publish, run_parts

import fortproxy as fp
from fortproxy.datasets import make_invalid_proxy

SEED = 2025
PAPER = {"link": "exp", "instruments": "a + z1:z2", "treatment_bridge": "z1 + z2 + a + x"}
WRONG_Q = "z1:x + z2:x + a + x"
SCENARIOS = {
    "I": {"outcome_bridge": "a + I(w * np.abs(x) ** 0.5)"},
    "II": {"residual": "I(z1**2) + I(z2**2) + x", "treatment_bridge": WRONG_Q},
    "III": {"projection": fp.projections.Identity(), "treatment_bridge": WRONG_Q},
}
SETTINGS = {"paper's models": PAPER, "defaults, exp link": {"link": "exp"}, "defaults": {}}
# As published: |bias|, SD and mean SE times 100, and coverage in percent.
TABLE_1 = {
    "fPOR": (0.7, 5.8, 8.6, 97.2),
    "fPIPW": (1.0, 4.9, 3.5, 92.3),
    "fPMR": (0.0, 3.3, 3.0, 96.2),
    "PDR, z1 (oracle)": (0.1, 2.7, 2.5, 96.3),
    "PDR, z2 (invalid)": (26.0, 22.1, 16.1, 45.2),
    "DR": (15.6, 1.1, 1.2, 0.0),
}
TABLE_2 = {
    "I": [(22.9, 76.4, 36.6, 84.2), (1.0, 4.9, 3.5, 92.3), (0.8, 21.8, 7.9, 94.9)],
    "II": [(0.8, 5.9, 9.0, 97.3), (14.4, 1.9, 2.0, 0.2), (0.8, 5.9, 9.0, 97.4)],
    "III": [(0.7, 5.8, 8.6, 97.2), (16.4, 8.2, 8.4, 48.7), (0.7, 5.8, 8.6, 97.5)],
}
TABLE_3 = {
    "gamma = 2": ["-0.75 (-10.23, 8.74)", "-1.27 (-2.18, -0.35)", "-1.25 (-2.17, -0.34)"],
    "gamma = 4": ["-2.20 (-19.93, 12.49)", "-1.28 (-2.14, -0.42)", "-1.28 (-2.14, -0.42)"],
    "gamma = 6": ["-2.25 (-18.98, 14.48)", "-1.42 (-2.31, -0.52)", "-1.41 (-2.30, -0.51)"],
    "gamma = 8": ["-1.60 (-4.37, 1.17)", "-1.20 (-1.86, -0.53)", "-1.20 (-4.43, 2.04)"],
    "conventional": ["-1.80 (-2.65, -0.94)", "-1.72 (-2.30, -1.14)", "-1.66 (-2.50, -0.83)"],
    "no proxies": ["", "", "-1.17 (-1.79, -0.55)"],
}
ESTIMATORS = ["fPOR", "fPIPW", "fPMR"]
LEGEND = "bias / SD / SE / coverage"


def fortified(settings, data, **fit):
    roles = {"outcome_proxies": "w", "treatment_proxies": "z1 + z2", "covariates": "x"}
    return fp.FortifiedProximal.from_formula("y ~ a", data, **roles, gamma=1, **settings).fit(**fit)


def conventional(settings, proxy, other, data):
    if "instruments" in settings:  # z1 alone is no instrument: its sign follows the treatment
        settings = {**settings, "instruments": f"a * {proxy}"}
    roles = {"outcome_proxies": "w", "treatment_proxies": proxy, "covariates": [other, "x"]}
    return fp.Proximal.from_formula("y ~ a", data, **roles, **settings).fit("PDR")


def adjusted(data):
    return fp.DoublyRobust.from_formula("y ~ a", data, covariates="w + z1 + z2 + x").fit("DR")


def summarise(options, name, methods, design=make_invalid_proxy, reps=None):
    return fp.simulation.run(
        design,
        methods,
        reps or options.reps,
        seed=SEED,
        n_jobs=options.jobs,
        checkpoint=checkpoint(options, name),
    ).summary()


def cell(row):
    figures = 100 * row[["bias", "sd", "mean_se", "coverage"]]
    failed = f" ({row.n_failed:.0f} failed)" if row.n_failed else ""
    return published(figures) + failed


def published(figures):
    return " / ".join(f"{value:.1f}" for value in figures)


def table_1(options):
    rows = [[name, published(figures)] for name, figures in TABLE_1.items()]
    for label, settings in SETTINGS.items():
        methods = {
            "fortified": partial(fortified, settings),
            "oracle": partial(conventional, settings, "z1", "z2"),
            "invalid": partial(conventional, settings, "z2", "z1"),
            "adjusted": adjusted,
        }
        table = summarise(options, f"table 1 {label}", methods)
        for row, (_, figures) in zip(rows, table.iterrows(), strict=True):
            row.append(cell(figures))
    publish(options, "table 1", [LEGEND, "published", *SETTINGS], rows)
    method = partial(fortified, {"instruments": PAPER["instruments"]}, estimators="fPOR")
    study = fp.simulation.run(
        make_invalid_proxy, method, options.reps, seed=SEED, n_jobs=options.jobs
    )
    errors, row = 100 * (study.replications.estimate - 2), 100 * study.summary().iloc[0]
    central = errors[(errors - errors.median()).abs().rank(pct=True) <= 0.99]
    large = method(make_invalid_proxy(3_000_000, SEED)).ate_se * 100 * 1000**0.5
    header = ["SD (Monte Carlo error)", "SD without the extreme 1%", "asymptotic SD"]
    figures = [f"{row.sd:.1f} ({row.sd_mcse:.1f})", f"{central.std():.1f}", f"{large:.1f}"]
    publish(options, "tails", header, [figures])


def table_2(options):
    rows, errors = [], []
    for scenario, wrong in SCENARIOS.items():
        methods = {label: partial(fortified, {**s, **wrong}) for label, s in SETTINGS.items()}
        table = summarise(options, f"table 2 {scenario}", methods)
        for name, figures in zip(ESTIMATORS, TABLE_2[scenario], strict=True):
            ours = [cell(table.loc[label, name]) for label in SETTINGS]
            rows.append([f"{scenario}, {name}", published(figures), *ours])
        bias, sd, *_ = TABLE_2[scenario][-1]
        robust = [table.loc[label, "fPMR"] for label in SETTINGS]
        ours = [f"{100 * r.rmse:.2f} ({100 * r.rmse_mcse:.2f}), {r.weak:.0%}" for r in robust]
        errors.append([scenario, f"{(bias**2 + sd**2) ** 0.5:.2f}", *ours])
    publish(options, "table 2", [LEGEND, "published", *SETTINGS], rows)
    publish(options, "table 2 errors", ["scenario", "published", *SETTINGS], errors)


def only_q(options):
    methods = {label: partial(fortified, settings) for label, settings in SETTINGS.items()}
    table = summarise(options, "only q", methods, partial(make_invalid_proxy, nonlinearity=2))
    rows = [[name, *(cell(table.loc[label, name]) for label in SETTINGS)] for name in ESTIMATORS]
    publish(options, "only q", [LEGEND, *SETTINGS], rows)


class Percentile:
    def __init__(self, fit):
        self.params, self.bse = fit.params, fit.bse
        self.conf_int = partial(fit.conf_int, method="percentile")


def bootstrapped(settings, n_boot, data):
    seed = int(abs(data.y.iloc[0]) * 1e6)  # differs between samples, and is reproducible
    fit = fortified(settings, data, cov_type="bootstrap", n_boot=n_boot, trim=0.01, seed=seed)
    return {"normal": fit, "percentile": Percentile(fit), "sandwich": fortified(settings, data)}


def bootstrap(options):
    rows = []
    for label, reps, n_boot in [
        ("defaults", options.reps, 500),
        ("paper's models", options.reps // 5, 200),
    ]:
        method = partial(bootstrapped, SETTINGS[label], n_boot)
        table = summarise(options, f"bootstrap {label}", method, reps=reps).loc["method"]
        for name in ESTIMATORS:
            kinds = [table.loc[f"{kind} {name}"] for kind in ("sandwich", "normal", "percentile")]
            spreads = published(100 * v for v in (kinds[0].sd, kinds[0].mean_se, kinds[1].mean_se))
            coverage = published(100 * kind.coverage for kind in kinds)
            rows.append([label, f"{reps} x {n_boot}", name, spreads, coverage])
    header = ["models", "samples x draws", "estimator", "SD / sandwich SE / bootstrap SE"]
    publish(options, "bootstrap", [*header, "coverage: sandwich / normal / percentile"], rows)


def table_3(options):
    warnings.simplefilter("ignore", fp.FortproxyWarning)  # the table shows the problems
    data = fp.datasets.load_rhc()
    roles, valid = data.attrs["published_roles"], ["pafi1", "paco21"]
    others = [name for name in roles["treatment_proxies"] if name not in valid]
    two = {**roles, "treatment_proxies": valid, "covariates": roles["covariates"] + others}
    everything = [name for names in roles.values() for name in names]
    draws = {"n_boot": options.reps // 2, "trim": 0.01, "seed": SEED, "n_jobs": options.jobs}
    rows = []
    for label, figures in TABLE_3.items():
        rows.append([label, "published", *figures, "", ""])
        if label == "no proxies":
            models = {
                "ours": fp.DoublyRobust.from_formula("t3d30 ~ rhc", data, covariates=everything)
            }
        else:
            build = partial(fp.Proximal.from_formula, **two)
            if label != "conventional":
                build = partial(fp.FortifiedProximal.from_formula, **roles, gamma=int(label[-1]))
            models = {
                link: build("t3d30 ~ rhc", data, link=link) for link in ("linear", "exp-signed")
            }
        for name, model in models.items():
            fit = model.fit(cov_type="bootstrap", **draws) if "gamma" in label else model.fit()
            cells = [
                f"{r.estimate:.2f} ({r.conf_low:.2f}, {r.conf_high:.2f})"
                for r in fit.tidy().itertuples()
            ]
            strength = f"{fit.diagnostics.strength:.1f}".replace("nan", "")
            problems = ", ".join(fit.diagnostics.problems)
            if "gamma" in label and (lost := draws["n_boot"] - len(fit.bootstrap_draws)):
                problems += f" ({lost} of {draws['n_boot']} draws failed)"
            rows.append(["", name, *cells, strength, problems])
    header = ["", "link", "outcome", "weighting", "robust", "strength", "problems"]
    publish(options, "table 3", header, rows)


if __name__ == "__main__":
    parts = {"table1": table_1, "table2": table_2, "only-q": only_q, "bootstrap": bootstrap}
    run_parts(arguments(__doc__, 1000), {**parts, "table3": table_3})
