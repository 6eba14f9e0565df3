"""What the data can say against a majority fit, and what to tell the user."""

import math

import numpy as np

from fortproxy._design.majority import MajorityDesign
from fortproxy._inference.diagnostics import TEST_LEVEL, Diagnostics
from fortproxy._inference.findings import Check, Finding
from fortproxy._inference.inversion import Intervals
from fortproxy._inference.majority_fit import MajorityFit, ProxyFit
from fortproxy._inference.problems import finding, weak
from fortproxy._linalg.clusters import Clusters

_USE_THE_SET = "Report conf_set(), which holds at any strength."
_CAUSES = (
    "the hidden confounder has several dimensions, which one outcome proxy cannot stand for (give "
    "several to FortifiedProximal)"
)


def no_majority(design: MajorityDesign) -> str:
    """Why the two lower bounds allow no estimate; empty if they allow one."""
    for bound, value, count, what in [
        ("gamma", design.roles.gamma, design.n_candidates, "candidates"),
        ("valid_outcome_proxies", design.n_valid_proxies, len(design.proxies), "outcome proxies"),
    ]:
        if 2 * value <= count:
            return (
                f"There is no point estimate: {bound} = {value} is not a majority of the {count} "
                f"{what}, so the invalid ones could decide their median. The confidence set "
                "needs no majority."
            )
    return ""


def diagnose_majority(
    design: MajorityDesign, fit: MajorityFit, intervals: Intervals, clusters: Clusters | None
) -> Diagnostics:
    """Strength, agreement and linearity. `intervals` is the 95% set."""
    reason, chosen = no_majority(design), fit.chosen
    findings, checks = _linearity(fit)
    rejections = [] if reason else _disagreements(design, fit)
    if not intervals and not rejections:
        rejections = [_empty_set(design)]
    if rejections:
        findings.append(finding("overidentification", " ".join(rejections)))
    weakness = [] if reason else _weakness(design, fit, clusters)
    if not weakness and math.isinf(sum(high - low for low, high in intervals)):
        message = (
            f"The confidence set is unbounded: gamma = {design.roles.gamma} of the candidates say "
            "next to nothing about an outcome proxy, and they may be the valid ones. Find stronger "
            "proxies, or raise gamma if you can defend it."
        )
        weakness = [finding("weak", message)]
    if reason:
        note = "Valid proxies are not assumed to be a majority, so there is only a confidence set."
        findings.append(Finding("no majority", f"{reason} Report conf_set().", note))
        return Diagnostics()._with([*findings, *weakness], checks)
    tests = [each.overidentification for each in chosen]
    test = min(filter(None, tests), key=lambda each: each.pvalue, default=None)
    strengths = [each.strength for each in chosen or fit.fits]
    report = Diagnostics(
        outcome_strength=min(strengths, key=lambda each: each.statistic / each.threshold),
        overidentification=test,
        headline_overidentification=test,
    )
    return report._with([*findings, *weakness], [*_vote_checks(design, fit), *checks])


def _vote_checks(design: MajorityDesign, fit: MajorityFit) -> list[Check]:
    checks = []
    for each, used in zip(fit.fits, fit.used, strict=True):
        vote, kind = each.vote, None
        if used or not fit.used.any():
            kind = "weak" if _too_few_voters(design, each) else None
            kind = "overidentification" if _too_few_agree(design, each) else kind
        result = f"{vote.votes.sum()} of {design.n_candidates} vote, {vote.agrees.sum()} agree"
        checks.append(Check(f"Candidates, for {each.name}", result, kind))
    return checks


def _too_few_voters(design: MajorityDesign, fit: ProxyFit) -> bool:
    """Whether the median may be an invalid candidate's although the model holds."""
    return not fit.certain and fit.vote.votes.sum() <= 2 * design.roles.max_invalid


def _too_few_agree(design: MajorityDesign, fit: ProxyFit) -> bool:
    """Whether the median is a valid candidate's if the model holds, and gamma do not share it."""
    agreeing = (fit.vote.pvalues >= TEST_LEVEL / design.n_candidates).sum()
    return not _too_few_voters(design, fit) and (
        not fit.has_estimate or agreeing < design.roles.gamma
    )


def _weakness(design: MajorityDesign, fit: MajorityFit, clusters: Clusters | None) -> list[Finding]:
    """Too few strong candidates, or too few strong outcome proxies, to trust the estimate."""
    may_be_invalid = len(fit.fits) - design.n_valid_proxies
    if sum(each.strong for each in fit.chosen) > may_be_invalid:
        return []
    if undecided := [each for each in fit.fits if _too_few_voters(design, each)]:
        name, vote = undecided[0].name, undecided[0].vote
        count = (
            f"{vote.votes.sum()} of the {design.n_candidates} candidates predict {name} well "
            f"enough to vote, and {vote.support} of those agree. With gamma = "
            f"{design.roles.gamma}, so many could all be invalid, and the estimate may be far off"
            if vote.votes.any()
            else f"No candidate predicts {name} well enough to vote, so it gives no estimate"
        )
        advice = "Candidates that measure the same thing are stronger as one score."
        return [finding("weak", f"{count}. {_USE_THE_SET} {advice}")]
    strengths = {f"coefficient of {each.name}": each.strength for each in fit.fits if each.certain}
    return weak(strengths, _USE_THE_SET, clusters)


def _disagreements(design: MajorityDesign, fit: MajorityFit) -> list[str]:
    """Candidates that disagree within an outcome proxy, and outcome proxies with each other."""
    found, gamma, n_proxies = [], design.roles.gamma, len(fit.fits)
    # An outcome proxy outside the estimate may fail, as long as enough others are left.
    refuted = np.array([_too_few_agree(design, each) for each in fit.fits])
    too_many = refuted.sum() > n_proxies - design.n_valid_proxies
    for each, used, fails in zip(fit.fits, fit.used, refuted, strict=True):
        test = each.overidentification
        if fails and (used or too_many):
            found.append(
                f"Only {each.vote.agrees.sum()} candidates agree on the coefficient of "
                f"{each.name}, fewer than gamma = {gamma}. Either fewer are valid (see "
                f"gamma_path()), or {_CAUSES}."
            )
        elif used and test is not None and test.pvalue < TEST_LEVEL / fit.used.sum():
            found.append(
                f"The candidates that agree one by one on the coefficient of {each.name} disagree "
                f"together (Hansen's J: {test}), so the estimate may be biased. Either some have "
                "direct effects too small to single out, which conf_set() allows for, or "
                f"{_CAUSES}."
            )
    apart = fit.votes & (fit.pvalues < TEST_LEVEL / n_proxies)
    if apart.any() and (apart | refuted).sum() > n_proxies - design.n_valid_proxies:
        effects = ", ".join(f"{f.name}: {f.effect:.4g}" for f in fit.fits if f.has_estimate)
        found.append(
            f"The outcome proxies give different effects ({effects}), so fewer than "
            f"{design.n_valid_proxies} of them are valid and enough by themselves. Either the "
            f"treatment affects some (lower valid_outcome_proxies), or {_CAUSES}."
        )
    return found[:1] if len(found) < 2 else [found[0], "Others fail too: see outcome_proxies."]


def _empty_set(design: MajorityDesign) -> str:
    several = design.n_valid_proxies > 1
    proxies = f", fewer than {design.n_valid_proxies} outcome proxies are" if several else ""
    return (
        "The confidence set is empty: the data reject the model at every effect. Either fewer than "
        f"gamma = {design.roles.gamma} candidates are valid (see gamma_path()){proxies}, or "
        f"{_CAUSES}."
    )


def _linearity(fit: MajorityFit) -> tuple[list[Finding], list[Check]]:
    """The test of how the confounder acts, which needs a beta that can be trusted."""
    tests = [each.confounder_test() for each in fit.chosen if each.certain]
    if not tests:
        return [], [Check("Linear confounding", "not testable")]
    test = min(tests, key=lambda each: each.pvalue)
    if not test.pvalue < TEST_LEVEL / len(tests):
        return [], [Check("Linear confounding", str(test))]
    message = (
        "The outcome is not linear in the hidden confounder, or the effect varies with it "
        f"({test}). This model allows neither, so the estimate and conf_set() may both be off. "
        "FortifiedProximal allows both: give it a few of the candidates, or give Proximal those "
        "that agree, with the others among the covariates."
    )
    note = "A test rejects, at the 1% level, that the hidden confounder acts linearly."
    return [Finding("nonlinear", message, note)], [
        Check("Linear confounding", str(test), "nonlinear")
    ]
