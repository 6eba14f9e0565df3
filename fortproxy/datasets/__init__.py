"""Simulators with a known effect, and the right heart catheterization data."""

from fortproxy.datasets._rhc import (
    RHC_COVARIATES,
    RHC_OUTCOME_PROXIES,
    RHC_TREATMENT_PROXIES,
    load_rhc,
)
from fortproxy.datasets._simulators import (
    make_invalid_proxy,
    make_latent_class,
    make_linear_gaussian,
)

__all__ = [
    "RHC_COVARIATES",
    "RHC_OUTCOME_PROXIES",
    "RHC_TREATMENT_PROXIES",
    "load_rhc",
    "make_invalid_proxy",
    "make_latent_class",
    "make_linear_gaussian",
]
