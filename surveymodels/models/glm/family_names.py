"""The ways to name a family: an instance, a class, or R's text."""

from __future__ import annotations

import re
from typing import TypeAlias

from statsmodels.genmod import families
from statsmodels.genmod.families import links

from surveymodels.errors.messages import check_choice
from surveymodels.persistence.freezing import snapshot

FamilyLike: TypeAlias = families.Family | type[families.Family] | str | None

# A quasi-family is its plain one, since design-based errors allow for any dispersion.
_FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "quasibinomial": families.Binomial,
    "poisson": families.Poisson,
    "quasipoisson": families.Poisson,
    "gamma": families.Gamma,
    "inverse.gaussian": families.InverseGaussian,
}
_SPELLINGS = {"inverse_gaussian": "inverse.gaussian", "inversegaussian": "inverse.gaussian"}
_LINKS = {
    "identity": links.Identity,
    "log": links.Log,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "cauchit": links.Cauchy,
    "sqrt": links.Sqrt,
    "inverse": links.InversePower,
    "1/mu^2": links.InverseSquared,
}
_WITH_LINK = re.compile(r"""\s*([\w.]+)\s*\(\s*(?:link\s*=\s*)?['"]?([^'"()]*?)['"]?\s*\)\s*""")


def read_family(family: FamilyLike) -> families.Family:
    """Return a family that nobody else holds."""
    if family is None:
        return families.Gaussian()
    if isinstance(family, str):
        return _named_family(family)
    if isinstance(family, type) and issubclass(family, families.Family):
        return family()
    if not isinstance(family, families.Family):
        raise TypeError(
            "family must be a name such as 'binomial', or a family such as "
            f"sm.families.Binomial(), not {family!r}."
        )
    return snapshot(family)


def _named_family(text: str) -> families.Family:
    """Read "poisson", or "binomial(link='probit')"."""
    call = _WITH_LINK.fullmatch(text)
    name, link = call.groups() if call else (text, "")
    name = name.strip().lower()
    name = _SPELLINGS.get(name, name)
    check_choice("family", name, _FAMILIES)
    if not link:
        return _FAMILIES[name]()
    check_choice("link", link, _LINKS)
    return _FAMILIES[name](_LINKS[link](), check_link=False)
