"""The designs of the calibration study. In each, gamma is a true lower bound."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import fortproxy as fp
from fortproxy.datasets import make_invalid_proxy, make_latent_class, make_linear_gaussian

ATE = 2.0


@dataclass
class Design:
    draw: Callable
    gamma: int
    options: dict = field(default_factory=dict)
    groups: str | None = None
    compare: bool = False
    right: bool = True
    """Whether the outcome bridge as given is right, so that fPOR is consistent."""

    def fit(self, data, **options):
        model = fp.FortifiedProximal.from_formula(
            "y ~ a",
            data,
            outcome_proxies=columns(data, "w"),
            treatment_proxies=columns(data, "z"),
            covariates="x",
            gamma=self.gamma,
            **self.options,
            **options,
        )
        return model.fit(groups=self.groups)


def columns(data, letter):
    return [name for name in data if name.startswith(letter)]


def variant(n, seed, signal=1.0, heteroskedastic=False, clusters=None, modification=0.0):
    """Like the paper's design, but z2 is unrelated to the confounder, so z1 does all the work."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(n) % (clusters or n)

    def noise():
        own = rng.standard_normal(n)
        return (own + rng.standard_normal(n)[cluster]) / np.sqrt(2) if clusters else own

    x, z2, u = noise(), noise(), noise()
    a = (rng.random(n) < expit(u + 0.3 * x)).astype(int)
    z1 = signal * (2 * a - 1) * u + noise()
    spread = 0.25 + 0.5 * np.abs(z1) if heteroskedastic else 0.7
    w = u + 0.5 * x + (0.0 if modification else 0.3) * z2 + spread * noise()
    y = (ATE + modification * (u + x)) * a + u + x - 0.5 * z2 + spread * noise()
    return pd.DataFrame({"y": y, "a": a, "w": w, "z1": z1, "z2": z2, "x": x, "cluster": cluster})


def two_confounders(n, seed):
    """Two confounders, each with a proxy whose slope depends on the treatment; z3 is invalid."""
    rng = np.random.default_rng(seed)
    x, z3, *u = rng.standard_normal((4, n))
    a = (rng.random(n) < expit(0.7 * (u[0] + u[1]))).astype(int)
    z1, z2 = rng.normal((a + 0.5) * np.array(u), 1)
    w1, w2 = rng.normal(np.array(u) + 0.3 * z3 + 0.5 * x, 0.7)
    y = rng.normal(ATE * a + u[0] + 0.5 * u[1] + x - 0.5 * z3, 0.7)
    return pd.DataFrame({"y": y, "a": a, "w1": w1, "w2": w2, "z1": z1, "z2": z2, "z3": z3, "x": x})


def modified_latent_class(n, seed):
    """The effect varies with the hidden class and with x."""
    rng = np.random.default_rng(seed)
    x, member = rng.standard_normal(n), rng.random(n) < 0.5
    z = (member == (rng.random((4, n)) < 0.85)).astype(int)
    u = 2.0 * member - 1
    a = (rng.random(n) < expit(u + 0.3 * x)).astype(int)
    w = rng.normal(u + 0.5 * x, 0.5)
    y = rng.normal((ATE + 0.7 * u + 0.5 * x) * a + u + 0.5 * x - 0.5 * z[3], 0.5)
    return pd.DataFrame({"y": y, "a": a, "w": w, "x": x, **{f"z{k + 1}": z[k] for k in range(4)}})


def few_treated(n, seed, with_x, with_u):
    """Linear and Gaussian, with 17% treated and an effect that varies. z3 is invalid."""
    rng = np.random.default_rng(seed)
    x, u = rng.standard_normal((2, n))
    z1, z2, z3, w = rng.normal(u, 1, (4, n))
    a = (rng.random(n) < expit(1.2 * x + 0.5 * u - 2)).astype(int)
    y = rng.normal((ATE + with_x * x + with_u * u) * a + x + u + 0.5 * z3)
    return pd.DataFrame({"y": y, "a": a, "w": w, "z1": z1, "z2": z2, "z3": z3, "x": x})


def skewed(n, seed):
    """Skewed variables, errors that grow with a candidate, a feeble z2, and a small flaw in z4."""
    rng = np.random.default_rng(seed)
    x, u = rng.gamma(4, 0.5, (2, n)) - 2
    z = rng.laplace(np.outer([1, 0.1, 0.7, 0.7], u), 0.7)
    a = (rng.random(n) < expit(0.8 * u + 0.4 * z[0] - 1)).astype(int)
    w = u + 0.5 * x + rng.standard_t(6, n)
    y = (ATE + 0.5 * u) * a + u + x + 0.1 * z[3] + (0.5 + 0.4 * np.abs(z[0])) * rng.standard_t(6, n)
    return pd.DataFrame({"y": y, "a": a, "w": w, "x": x, **{f"z{k + 1}": z[k] for k in range(4)}})


INTERACTIONS = {"outcome_bridge": "a + w + a:w + a:x"}
DESIGNS = {
    "paper, n = 3000": Design(partial(make_invalid_proxy, 3000), 1),
    "paper, n = 500": Design(partial(make_invalid_proxy, 500), 1),
    "borderline, K = 2, n = 2000": Design(partial(variant, 2000, signal=0.18), 1),
    "heteroskedastic, K = 2, n = 2000": Design(partial(variant, 2000, heteroskedastic=True), 1),
    "100 clusters, K = 2, n = 3000": Design(
        partial(variant, 3000, clusters=100), 1, groups="cluster"
    ),
    "heterogeneous, K = 2, n = 3000": Design(
        partial(variant, 3000, modification=0.5), 1, INTERACTIONS
    ),
    "two W, K = 3, n = 10000": Design(partial(two_confounders, 10_000), 2),
    "two W, all valid, K = 4, n = 2000": Design(
        partial(make_linear_gaussian, 2000, n_candidates=4, n_invalid=0, n_outcome_proxies=2), 4
    ),
    "latent class, K = 4, n = 4000": Design(partial(make_latent_class, 4000), 3),
    "latent class, K = 4, n = 10000": Design(partial(make_latent_class, 10_000), 3),
    "latent class, heterogeneous, K = 4, n = 10000": Design(
        partial(modified_latent_class, 10_000), 3, INTERACTIONS
    ),
    "latent class, K = 8, n = 6000": Design(partial(make_latent_class, 6000, n_candidates=8), 7),
    "linear Gaussian, K = 3, n = 3000": Design(
        partial(make_linear_gaussian, 3000), 2, compare=True
    ),
    "linear Gaussian, two W, K = 5, n = 5000": Design(
        partial(make_linear_gaussian, 5000, n_candidates=5, n_outcome_proxies=2), 4, compare=True
    ),
    "linear Gaussian, K = 5, n = 3000": Design(
        partial(make_linear_gaussian, 3000, n_candidates=5, n_invalid=2), 3, compare=True
    ),
    "linear Gaussian, K = 8, n = 500": Design(
        partial(make_linear_gaussian, 500, n_candidates=8, n_invalid=2), 6, compare=True
    ),
    "effect 2 + X, 17% treated, K = 3, n = 4000": Design(
        partial(few_treated, 4000, with_x=1, with_u=0), 2, compare=True, right=False
    ),
    "effect 2 + U, 17% treated, K = 3, n = 4000": Design(
        partial(few_treated, 4000, with_x=0, with_u=1), 2, compare=True, right=False
    ),
    "skewed, K = 4, n = 2000": Design(partial(skewed, 2000), 3, right=False),
    "paper, only q right, n = 3000": Design(
        partial(make_invalid_proxy, 3000, nonlinearity=2), 1, right=False
    ),
}
