"""What a release promises: its signatures, and its estimates and standard errors.

``python -m tests.released.pin`` writes the pin of the installed version. Run it once for a release,
on that release's code. The pins of earlier releases are never rewritten.
"""

import dataclasses
import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import statsmodels.api as sm

import fortproxy as fp
from fortproxy.projections import Alternating, ChangeOfMeasure, Identity, LeastSquares
from tests.helpers import doubly_robust, fortified, proximal, with_group

PROJECTIONS = {
    "least squares": LeastSquares(),
    "polynomial": LeastSquares("polynomial", covariate_interactions=True),
    "spline": LeastSquares("spline", df=4),
    "alternating": Alternating("z1 + z2 + I(z2**2)", tol=1e-10),
    "change of measure": ChangeOfMeasure(),
    "identity": Identity(),
}
MODELS = {
    f"{build.__name__}, {link}, {name}": (build, {"link": link, "projection": projection})
    for build in (fortified, proximal)
    for link in ("linear", "exp", "exp-signed")
    for name, projection in PROJECTIONS.items()
} | {
    "fortified, interactions": (fortified, {"outcome_bridge": "a + w + a:w + a:g + w:x"}),
    "fortified, weighted": (fortified, {"weights": "weight"}),
    "fortified, weighted, exp": (fortified, {"weights": "weight", "link": "exp", "penalty": 3}),
    "doubly robust": (doubly_robust, {}),
    "doubly robust, weighted": (doubly_robust, {"weights": "weight", "outcome_model": "a * x + w"}),
    "doubly robust, logistic": (
        doubly_robust,
        {"formula": "event ~ a", "family": sm.families.Binomial()},
    ),
}
BOOTSTRAP = {"cov_type": "bootstrap", "n_boot": 3, "seed": 5}
COVARIANCES = {
    "sandwich": {},
    "cluster": {"groups": "clinic"},
    "bootstrap": BOOTSTRAP,
    "cluster bootstrap": {**BOOTSTRAP, "groups": "clinic"},
}
BUILT_BY_USERS = (fp.projections.__all__, ["ChiSquareTest"])


def sample():
    data = with_group(fp.datasets.make_invalid_proxy(500, seed=11))
    event = data.y + np.random.default_rng(1).logistic(size=500) > 2
    return data.assign(weight=1 + data.index % 3, clinic=data.index % 50, event=event)


def numbers(name):
    """A model's estimates and standard errors under each covariance that it has."""
    build, options = MODELS[name]
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FortproxyWarning)
        model = build(sample(), covariates="x + g", **options)
        for covariance, arguments in COVARIANCES.items():
            if "alternating" not in name or "bootstrap" in covariance:
                result = model.fit(**arguments)
                found[covariance] = {
                    estimator: [result.params[estimator], result.bse[estimator]]
                    for estimator in result.params.index
                }
    return found


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def interface():
    """Each public name, with its parameters if it can be called."""
    found = {}
    for module in (fp, fp.datasets, fp.projections, fp.simulation):
        for name in module.__all__:
            member, path = getattr(module, name), f"{module.__name__}.{name}"
            built = any(name in names for names in BUILT_BY_USERS)
            found[path] = parameters(member) if inspect.isfunction(member) or built else None
            if inspect.isclass(member) and not issubclass(member, Exception):
                found |= {f"{path}.{key}": value for key, value in attributes(member)}
    return found


def attributes(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("fortproxy")]
    fields = (
        [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    for key in sorted({*fields, *(key for base in own for key in vars(base))}):
        if not key.startswith("_"):
            value = getattr(cls, key, None)
            yield key, parameters(value) if inspect.isroutine(value) else None


if __name__ == "__main__":
    pin = {"interface": interface(), "numbers": {name: numbers(name) for name in MODELS}}
    with Path(__file__).with_name(f"{fp.__version__}.json").open("x") as handle:
        sections = (
            f'"{section}": {{\n'
            + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in lines.items())
            + "\n}"
            for section, lines in pin.items()
        )
        handle.write("{" + ",\n".join(sections) + "}\n")
