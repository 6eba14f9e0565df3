"""Designs in which covariates and candidates act non-linearly. The average effect is 2 in each."""

from functools import partial

import numpy as np
import pandas as pd
from designs import ATE, columns
from scipy.special import expit

import fortproxy as fp


def model(data, gamma, projection):
    return fp.FortifiedProximal.from_formula(
        "y ~ a",
        data,
        outcome_proxies="w",
        treatment_proxies=columns(data, "z"),
        covariates=columns(data, "x"),
        gamma=gamma,
        projection=projection,
    )


def paper(n, seed, outcome=None, logit=None, proxy=None, effect=None):
    """The paper's design, plus functions of (x, z2). `effect` must have mean zero."""
    rng = np.random.default_rng(seed)
    x, z2, u = (rng.standard_normal(n) + rng.standard_normal((3, n))) / np.sqrt(2)
    in_y, in_a, in_w, in_effect = (f(x, z2) if f else 0 for f in (outcome, logit, proxy, effect))
    hidden = u - 0.5 * x
    a = (rng.random(n) < expit(2 * hidden + in_a)).astype(int)
    z1 = rng.normal(2 * (2 * a - 1) * hidden, 0.5)
    w = rng.normal(-1 - x - 0.5 * u + 0.25 * z2 + in_w, 0.5)
    y = rng.normal(1 + x + 0.25 * u + (ATE + in_effect) * a - 0.25 * z2 + in_y, 0.25)
    return pd.DataFrame({"y": y, "a": a, "w": w, "z1": z1, "z2": z2, "x": x})


def two_classes(n, seed, covariates, bends, clusters=None):
    """A binary confounder and three candidates, of which z3 is invalid.

    `covariates` draws a dict of them. `bends` takes it with z3, and gives what to add to the
    outcome, the treatment's logit and the outcome proxy.
    """
    rng = np.random.default_rng(seed)
    data, u = covariates(rng, n), (rng.random(n) < 0.5).astype(float)
    for name in ("z1", "z2", "z3"):
        data[name] = rng.normal(2.5 * (u - 0.5))
    data = pd.DataFrame(data)
    in_y, in_a, in_w = bends(data)
    noise = rng.standard_normal(n)
    if clusters:
        data["cluster"] = np.arange(n) % clusters
        noise = (noise + rng.standard_normal(clusters)[data.cluster]) / np.sqrt(2)
    a = (rng.random(n) < expit(2 * u - 1 + 0.3 * data.z1 + in_a)).astype(int)
    w = rng.normal(2 * u + 0.4 * data.z3 + in_w, 0.7)
    return data.assign(a=a, w=w, y=ATE * a + 2 * u - 0.5 * data.z3 + in_y + noise)


def normal(count, rng, n, correlation=0.0):
    shared, own = rng.standard_normal(n), rng.standard_normal((count, n))
    values = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
    return {f"x{k + 1}": column for k, column in enumerate(values)}


def survey(rng, n):
    """Ten covariates: bounded, skewed, mostly zero, counted, binary and categorical."""
    return {
        "x_age": rng.integers(18, 80, n).astype(float),
        "x_income": rng.lognormal(0, 1, n),
        "x_spent": rng.exponential(1, n) * (rng.random(n) < 0.4),
        "x_children": rng.poisson(1.5, n).astype(float),
        "x_female": (rng.random(n) < 0.5).astype(int),
        "x_urban": (rng.random(n) < 0.3).astype(int),
        "x_region": rng.choice(["north", "south", "east", "west"], n),
        **normal(3, rng, n),
    }


def absolute(x, z):
    return 1.5 * np.abs(x)


def absolute_logit(x, z):
    return np.abs(x) - 0.8


def straight(d):
    return d.x1 + 0.5 * d.x2, 0.4 * d.x1 - 0.3 * d.x3, 0.5 * d.x2


def mixed(d):
    wave, product = np.sin(1.5 * d.x1), d.x2 * d.x3
    return wave + 0.5 * product + 0.4 * d.x4**2, 0.5 * wave + 0.3 * product - 0.2 * d.x4**2, 0


def life_cycle(d):
    age, income = (d.x_age - 50) / 18, np.log(d.x_income)
    gap = (d.x_region == "south") * d.x_female
    return income - 0.6 * age**2 + gap, 0.5 * income - 0.4 * age**2 + 0.8 * gap + 0.3, 0.3 * income


def steps(d):
    first = (d.x1 > 0) & (d.x2 > 0) & (d.x3 > -0.5)
    second = (d.z3 > 0) & (d.x4 > 0) & (d.x1 < 0.5)
    return 3 * first + 2 * second + d.x5, 2 * first + 1.2 * second - 0.6, 0


def index_of(d, count):
    return sum(d[f"x{k + 1}"] for k in range(count)) / np.sqrt(count)


def alike(curve, in_y, in_a):
    """The same curve in the outcome and in the treatment's logit."""
    return lambda d: (in_y * curve(d), in_a * curve(d), 0)


def clinic(d):
    dose = np.exp(0.6 * d.x1)
    frail = np.log1p(np.exp(2 * d.x2)) * (1 + 0.5 * d.x3)
    return 0.8 * dose + 0.5 * frail, 0.5 * dose + 0.3 * frail - 0.9, 0.4 * dose


def budget(d):
    spent, share = np.sqrt(d.x_spent), d.x_income / (1 + d.x_income)
    family = np.minimum(d.x_children, 2) * d.x_urban
    return spent + 2 * share + 0.4 * family, 0.7 * spent + 1.5 * share + 0.4 * family - 1.2, share


def invalid_curve(d):
    curve = np.cos(d.z3) + 0.2 * d.z3 * d.x1**2
    return 0.8 * curve, 0.6 * curve, 0.3 * np.cos(d.z3)


def soft_maximum(d):
    larger, capped = np.logaddexp(1.5 * d.x1, 1.5 * d.x2), np.tanh(d.x3 * d.x4)
    return larger + 0.8 * capped + 0.7 * d.x5**2, 0.6 * larger + 0.5 * capped - 0.7, 0.3 * capped


def on_paper(**functions):
    return partial(paper, 3000, **functions), 1


def on_classes(covariates, bends, n=3000, **options):
    return partial(two_classes, n, covariates=covariates, bends=bends, **options), 2


STRAIGHT = {
    "the paper's": on_paper(),
    "12 covariates, linear": on_classes(partial(normal, 12, correlation=0.3), straight),
    "survey, linear": on_classes(survey, lambda d: (0.3 * d.x_income, 0.02 * d.x_age - 1, 0)),
}
BENT = {
    "abs(x)": on_paper(outcome=absolute, logit=absolute_logit),
    "abs(x), faint in y": on_paper(outcome=lambda x, z: 0.05 * np.abs(x), logit=absolute_logit),
    "sin(2 z2) and z2^2": on_paper(
        outcome=lambda x, z: np.sin(2 * z) + 0.4 * z**2, logit=lambda x, z: 0.5 * np.sin(2 * z)
    ),
    "x z2": on_paper(outcome=lambda x, z: 0.5 * x * z, logit=lambda x, z: 0.4 * x * z),
    "abs(x) in w": on_paper(proxy=absolute, logit=absolute_logit),
    "effect varies with x^2": on_paper(effect=lambda x, z: 0.5 * (x**2 - 1), logit=absolute_logit),
    "12 covariates": on_classes(partial(normal, 12, correlation=0.3), mixed),
    "survey, 10 covariates": on_classes(survey, life_cycle),
    "square of a sum of 10": on_classes(
        partial(normal, 10), alike(lambda d: index_of(d, 10) ** 2 - 1, 0.5, 0.4)
    ),
    "x1 x2 x3": on_classes(partial(normal, 6), alike(lambda d: d.x1 * d.x2 * d.x3, 0.6, 0.5)),
}
# Written after the basis was fixed, and never used to change it or the check.
HELD_BACK = {
    "growth and a soft hinge, 100 clusters": on_classes(partial(normal, 5), clinic, clusters=100),
    "survey, roots and ratios": on_classes(survey, budget),
    "cos(z3) and z3 x1^2": on_classes(partial(normal, 4), invalid_curve),
    "a bump in two of 15": on_classes(
        partial(normal, 15, correlation=0.2),
        alike(lambda d: np.exp(-(d.x1**2 + d.x2**2) / 2) - 0.5, 2, 1.8),
    ),
    "sine of a sum of three": on_classes(
        partial(normal, 3), alike(lambda d: np.sin(1.5 * index_of(d, 3)), 0.8, 0.7)
    ),
    "a soft maximum and a capped product, of 10": on_classes(partial(normal, 10), soft_maximum),
}
STEPPED = {"steps in three variables": on_classes(partial(normal, 8), steps)}
