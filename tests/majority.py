"""A linear design with many candidates, whose average effect is 1."""

import numpy as np
import pandas as pd

import fortproxy as fp


def draw(seed=0, n=2000, direct=(0.5, 0.5, 0, 0, 0, 0, 0), loadings=0.6, shift=0.0):
    """`u` is the hidden confounder. The treatment affects w3."""
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=(2, n))
    z = u[:, None] * loadings + rng.normal(size=(n, len(direct)))
    a = (u + 0.5 * x + shift + rng.logistic(size=n) > 0) * 1
    data = pd.DataFrame(z, columns=[f"z{k + 1}" for k in range(len(direct))]).assign(u=u, x=x, a=a)
    for name, moved in {"w": 0, "w2": 0, "w3": 0.8}.items():
        data[name] = u + moved * a + 0.7 * rng.normal(size=n)
    return data.assign(y=a + 1.2 * u + x + z @ np.array(direct) + rng.normal(size=n))


def names(data):
    return [name for name in data if name.startswith("z")]


def majority(data, **options):
    roles = {"outcome_proxies": "w", "treatment_proxies": names(data), "covariates": "x"}
    defaults = {**roles, "gamma": len(names(data)) // 2 + 1}
    return fp.MajorityProximal.from_formula("y ~ a", data, **{**defaults, **options})
