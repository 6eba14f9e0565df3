"""The paper's design with a covariate that acts non-linearly. The effect is 2."""

import numpy as np
import pandas as pd
from scipy.special import expit


def bent(n=3000, seed=0, outcome=1.5, proxy=0.0):
    """abs(x) enters the treatment's logit, and these multiples of it the outcome and its proxy."""
    rng = np.random.default_rng(seed)
    x, z2, u = (rng.standard_normal(n) + rng.standard_normal((3, n))) / np.sqrt(2)
    hidden = u - 0.5 * x
    a = (rng.random(n) < expit(2 * hidden + np.abs(x) - 0.8)).astype(int)
    z1 = rng.normal(2 * (2 * a - 1) * hidden, 0.5)
    w = rng.normal(-1 - x - 0.5 * u + 0.25 * z2 + proxy * np.abs(x), 0.5)
    y = rng.normal(1 + x + 0.25 * u + 2 * a - 0.25 * z2 + outcome * np.abs(x), 0.25)
    return pd.DataFrame({"y": y, "a": a, "w": w, "z1": z1, "z2": z2, "x": x})
