"""statsmodels' families as plain data, so that a saved result can solve its equations again."""

from typing import Any

from statsmodels.genmod import families

_FAMILIES = {
    "Gaussian": (),
    "Binomial": (),
    "Poisson": (),
    "Gamma": (),
    "InverseGaussian": (),
    "NegativeBinomial": ("alpha",),
    "Tweedie": ("var_power",),
}
_LINKS = {
    **dict.fromkeys(["Identity", "Log", "LogC", "Logit", "Probit", "CLogLog", "LogLog"], ()),
    **dict.fromkeys(["Cauchy", "Sqrt", "InversePower", "InverseSquared"], ()),
    "Power": ("power",),
    "NegativeBinomial": ("alpha",),
}


def describe_family(family: Any) -> dict[str, Any] | None:
    """The names and parameters of a family and its link; None if either is the user's own."""
    described = {}
    for key, value, known in (("family", family, _FAMILIES), ("link", family.link, _LINKS)):
        name = next((cls.__name__ for cls in type(value).__mro__ if cls.__name__ in known), None)
        if name is None or not type(value).__module__.startswith("statsmodels."):
            return None
        described[key] = [name, {each: float(getattr(value, each)) for each in known[name]}]
    return described


def family_from(described: dict[str, Any]) -> Any:
    """The family that `describe_family` described."""
    (name, parameters), (link, link_parameters) = described["family"], described["link"]
    if name not in _FAMILIES or link not in _LINKS:
        raise ValueError(f"The family {name} with the link {link} is unknown. Upgrade fortproxy.")
    return getattr(families, name)(getattr(families.links, link)(**link_parameters), **parameters)
