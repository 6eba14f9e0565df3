import numpy as np
import pytest

import fortproxy as fp
from fortproxy.datasets import make_invalid_proxy, make_latent_class, make_linear_gaussian


@pytest.mark.parametrize("make", [make_invalid_proxy, make_latent_class, make_linear_gaussian])
def test_the_valid_proxies_recover_the_recorded_effect(make):
    assert make(50, 3).equals(make(50, 3)) and not make(50, 3).equals(make(50, 4))
    data = make(50_000, 0, ate=-1.5)
    others = [name for name in data if name[0] in "zx" and name not in data.attrs["valid"]]
    oracle = fp.Proximal.from_formula(
        "y ~ a", data, outcome_proxies="w", treatment_proxies=data.attrs["valid"], covariates=others
    ).fit()
    naive = fp.DoublyRobust.from_formula("y ~ a", data, covariates=data.columns[2:]).fit()
    assert data.attrs["ate"] == -1.5
    assert abs(oracle.ate + 1.5) < 3 * oracle.ate_se < abs(naive.ate + 1.5)


def test_the_papers_bridges_hold_in_its_design():
    data = make_invalid_proxy(400_000, 0)
    rest = data.y - 2 * data.a + data.w / 2 - (0.5 + data.x / 2 - data.z2 / 8)
    assert (
        abs(rest.mean()) < 0.003 and data[["a", "z1", "z2", "x"]].corrwith(rest).abs().max() < 0.006
    )
    q = 1 + np.exp(-1 / 8 - data.z1)
    assert (q * data.a).mean() == pytest.approx(1, abs=0.02)
    assert data.x.corr(data.z2) == pytest.approx(0.5, abs=0.005)
