"""The chunked factorisation is as accurate as one Householder QR, in any order of rows."""

import numpy as np
import pytest

from fortproxy._linalg.factor import echelon
from fortproxy._linalg.triangle import triangle_of_chunks


def tables():
    x, v, noise, step = *np.random.default_rng(0).normal(size=(3, 4000)), np.arange(4000)
    one = np.ones(4000)
    return {
        "plain": [one, x, 1e9 * v, 1e-9 * noise],
        "dependent": [one, 0 * x, x, 3 * x - 1, v, x + v, noise],
        "nearly dependent": [one, x, x + 1e-7 * v, noise, v + noise],
        "a level that comes late": [one, step > 2500, (step > 2500) * x, x, step <= 2500],
        "dependent until late": [one, x, x + 1e-7 * v * (step > 3000), noise],
        "growing": [one, np.exp(step / 200) * x, step, step**2.0, v],
        "shrinking": [one, np.exp(-step / 200) * x, v],
    }


@pytest.mark.parametrize("size", [3, 100, 4000])
@pytest.mark.parametrize("name", tables())
def test_against_one_factorisation(name, size):
    table = np.array(tables()[name], dtype=float)
    lengths = np.linalg.norm(table, axis=1)
    chunks = (table[:, start : start + size].copy() for start in range(0, 4000, size))
    found, kept = echelon(triangle_of_chunks(chunks, len(table)), lengths)
    expected, expected_kept = echelon(np.linalg.qr(table.T, "r"), lengths)
    assert kept.tolist() == expected_kept.tolist()
    np.testing.assert_allclose(
        *(np.abs(r[:, kept].diagonal()) for r in (found, expected)), rtol=1e-7
    )
    lengths[lengths == 0] = 1
    scaled = found / lengths
    np.testing.assert_allclose(
        scaled.T @ scaled, table @ table.T / np.outer(lengths, lengths), atol=1e-11
    )
