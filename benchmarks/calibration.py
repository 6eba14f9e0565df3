"""How often a fit is confidently wrong, and how often the robust sets cover."""

import itertools
from functools import partial
from types import SimpleNamespace

import numpy as np
from designs import ATE, DESIGNS, columns
from linearmodels.iv import IVLIML
from report import arguments, checkpoint, publish, run_parts

import fortproxy as fp

SEED = 2025


def with_sets(design, data):
    result = design.fit(data)
    return {"": result, "robust": result.robust_conf_set(), "union": result.union_conf_set()}


def study(options, name, methods, label=""):
    return fp.simulation.run(
        DESIGNS[name].draw,
        methods,
        options.reps,
        seed=SEED,
        truth=ATE,
        n_jobs=options.jobs,
        checkpoint=checkpoint(options, label + name),
    )


def percent(share):
    return f"{100 * share:.1f}"


def calibration(options):
    rows = []
    for name, design in DESIGNS.items():
        result = study(options, name, {"default": partial(with_sets, design)})
        table, draws = result.summary().loc["default"], result.replications
        assert not table.n_failed.any()
        row = [name, design.gamma, percent(table.weak["fPMR"]), percent(table.coverage["fPMR"])]
        row += [percent(table.unflagged_miss[estimator]) for estimator in ("fPOR", "fPMR")]
        for kind in ("robust", "union"):
            bounded = np.isfinite(draws.width[draws.estimator == kind]).mean()
            row += [f"{percent(table.coverage[kind])} / {100 * bounded:.0f}"]
            row += [f"{table.median_width[kind]:.2f}"]
        rows.append(row)
    header = ["design", "gamma", "flagged", "fPMR covers", "fPOR unflagged miss"]
    header += ["fPMR unflagged miss", "robust set covers / bounded", "median width"]
    publish(options, "calibration", [*header, "union covers / bounded", "median width"], rows)


def products(data, orders):
    candidates = columns(data, "z")
    return [subset for k in orders for subset in itertools.combinations(candidates, k)]


def with_orders(design, extra, data):
    """The fit with A, A x Z and this many orders of products beyond K - gamma."""
    first = len(columns(data, "z")) - design.gamma + 1
    terms = [":".join(subset) for subset in products(data, range(first, first + extra))]
    by_arm = [f"a:{name}" for name in columns(data, "z")]
    return design.fit(data, instruments=" + ".join(["a", *by_arm, *terms]))


def fuller(design, data):
    """Fuller's LIML from linearmodels on the default instruments, under the default fit's flag."""
    first = len(columns(data, "z")) - design.gamma + 1
    extra = 2 if len(products(data, [first + 1])) <= len(data) / 100 else 1

    def matrix(subsets):
        return np.column_stack([data[list(subset)].prod(axis=1) for subset in subsets])

    exogenous = matrix([("a",), ("x",), *products(data, range(first))])
    by_arm = [("a", name) for name in columns(data, "z")]
    instruments = matrix(by_arm + products(data, range(first, first + extra)))
    model = IVLIML(data.y, exogenous, data[columns(data, "w")], instruments, fuller=1)
    fit = model.fit(cov_type="robust")
    return SimpleNamespace(
        params=fit.params.iloc[:1].set_axis(["fPOR"]),
        bse=fit.std_errors.iloc[:1],
        conf_int=lambda alpha: fit.conf_int(1 - alpha).iloc[:1],
        diagnostics=design.fit(data).diagnostics,
    )


def alternatives(options):
    rows = []
    for name, design in DESIGNS.items():
        if design.options or design.groups or "all valid" in name:
            continue
        methods = {
            "default": design.fit,
            "no products": partial(with_orders, design, 0),
            "one order": partial(with_orders, design, 1),
            "two orders": partial(with_orders, design, 2),
            "Fuller": partial(fuller, design),
        }
        table = study(options, name, methods, "alternatives").summary().xs("fPOR", level=1)
        assert len(table) == len(methods) and not table.n_failed.any()
        cells = (
            f"{100 * row.weak:.0f} / {percent(row.unflagged_miss)} / {100 * row.rmse:.1f}"
            for row in table.itertuples()
        )
        rows.append([name, *cells])
    publish(options, "alternatives", ["design", *methods], rows)


if __name__ == "__main__":
    run_parts(arguments(__doc__, 500), {"calibration": calibration, "alternatives": alternatives})
