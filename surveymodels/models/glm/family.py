"""A fit's own copy of a statsmodels family, and the likelihood that goes with it, if any does.

See "Families and links", docs/models/glm.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self, cast

import numpy as np
from scipy import special
from statsmodels.genmod import families

from surveymodels.errors import DataWarning, NotInModelError, warn
from surveymodels.errors.messages import counted, listing
from surveymodels.fitting.indexed.families import Binomial, Family
from surveymodels.fitting.indexed.links import Link, read_link
from surveymodels.fitting.indexed.variances import (
    BinomialVariance,
    IntegratedVariance,
    NegativeBinomialVariance,
    PowerVariance,
    Variance,
    read_variance,
)
from surveymodels.persistence.freezing import snapshot
from surveymodels.persistence.later_refusals import refuse_unless_loading

_USUAL_VARIANCES = {
    families.Binomial: BinomialVariance(),
    families.Gaussian: PowerVariance(0),
    families.Poisson: PowerVariance(1),
    families.Gamma: PowerVariance(2),
    families.InverseGaussian: PowerVariance(3),
}
_DISCRETE = families.Binomial | families.Poisson | families.NegativeBinomial
_SHARES_OF_MEAN = np.array([0.1, 0.5, 1])  # of the outcome's: means that any family can have
_COMPARE_OTHERWISE = "Use lr_test() or wald_test() to compare models."


@dataclass(frozen=True)
class FittedFamily:
    """A family, with the link and the variance function that it was found to have."""

    original: families.Family  # a copy that nobody else holds
    link: Link
    variance: Variance

    @classmethod
    def of(cls, family: families.Family) -> Self:
        """Copy a family, without the trials that statsmodels' GLM may have left in it."""
        family = snapshot(family)
        if isinstance(family, families.Binomial):
            family.n = 1
        return cls(family, read_link(family.link), read_variance(family.variance))

    @property
    def name(self) -> str:
        return type(self.original).__name__

    @property
    def description(self) -> str:
        """The family and link as a summary prints them, and the variance if it is another."""
        link = self.link.name or type(self.original.link).__name__.lower()
        variance = f", variance {self.variance}" if self.is_quasi else ""
        return f"{self.name}, {link}{variance}"

    @property
    def options(self) -> dict[str, object]:
        """What tells this family and link from others, when results are pooled or combined."""
        is_tweedie = isinstance(self.original, families.Tweedie)
        variance = type(self.variance).__name__, self.variance.definition
        return {
            "family": self.name,
            "link": self.link.definition,
            "variance power": self.variance.definition if is_tweedie else None,
            "variance function": variance if self.is_quasi else None,
        }

    @property
    def settings(self) -> tuple[object, ...]:
        """All of the family that a fit reads, so as to tell whether it has been edited."""
        constants = [getattr(self.original, name, None) for name in ("alpha", "var_power", "eql")]
        return self.options, str(self.variance), constants

    @property
    def is_quasi(self) -> bool:
        """Whether the variance function is not that of one of statsmodels' distributions."""
        variance = self.variance
        if isinstance(self.original, families.Tweedie):
            return not isinstance(variance, PowerVariance)
        if isinstance(self.original, families.NegativeBinomial):
            return not isinstance(variance, NegativeBinomialVariance)
        usual = (
            usual for kind, usual in _USUAL_VARIANCES.items() if isinstance(self.original, kind)
        )
        return variance != next(usual, None)

    @property
    def has_fixed_scale(self) -> bool:
        """Whether the family's dispersion is 1, and so is not estimated."""
        is_distribution = self.has_own_likelihood or not self.is_quasi
        return isinstance(self.original, _DISCRETE) and is_distribution

    @property
    def has_own_likelihood(self) -> bool:
        return self.defines("loglike_obs") or self.defines("loglike")

    def defines(self, method: str) -> bool:
        """Tell whether a user's subclass, or the instance, has its own version of a method."""
        own_classes = [
            kind
            for kind in type(self.original).__mro__
            if not kind.__module__.startswith("statsmodels.")
        ]
        return any(method in vars(owner) for owner in [self.original, *own_classes])

    def warn_if_inconsistent(self) -> None:
        """Catch an edit of ``alpha`` or ``var_power``, which does not reach the variance."""
        family = self.original
        variance = self.variance
        if self.is_quasi:
            return
        if isinstance(variance, NegativeBinomialVariance):
            name, used = "alpha", variance.alpha
        elif isinstance(variance, PowerVariance) and isinstance(family, families.Tweedie):
            name, used = "var_power", variance.power
        else:
            return
        if getattr(family, name) != used:
            warn(
                f"The family has {name}={getattr(family, name):g}, but its variance function has "
                f"{used:g}, which the fit and its likelihood use. To change it, build a new "
                f"family, as in {self.name}({name}={getattr(family, name):g}).",
                DataWarning,
            )

    def check_follows_link_and_variance(self, mean: float) -> None:
        """Refuse ``weights`` or ``fitted`` methods that would give statsmodels another fit."""
        means = mean * _SHARES_OF_MEAN
        eta = self.link.predictor(means)
        implied = {
            "weights": (means, self.link.slope(eta) ** 2 / self.variance(means)),
            "fitted": (eta, means),
        }
        for method, (points, values) in implied.items():
            if self.defines(method):
                own = getattr(self.original, method)(points)
                if not np.allclose(own, values, atol=0, equal_nan=True):
                    refuse_unless_loading(
                        f"{self.name}.{method}() differs from what the family's link and variance "
                        "give, and the fit follows those. Put the change in family.link or "
                        "family.variance."
                    )

    def deviances(self, kernel: Family, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return each row's deviance, without weights."""
        if self.defines("resid_dev") or self.defines("_resid_dev"):
            return self.original.resid_dev(y, self.link.mean(eta)) ** 2
        deviances = kernel.deviance(eta, y)
        is_infinite = ~np.isfinite(deviances)
        if is_infinite.any():
            raise NotInModelError(
                f"Under the variance function {self.variance}, the deviance is infinite in "
                f"{counted(is_infinite.sum(), 'row')}, with the outcome "
                f"{listing(np.unique(y[is_infinite]), 3)}. Use resid_pearson for residuals. "
                f"{_COMPARE_OTHERWISE}"
            )
        return np.maximum(deviances, 0)

    def check_has_likelihood(self) -> None:
        if self.is_quasi and not self.has_own_likelihood:
            raise NotInModelError(
                f"{self.name} with the variance function {self.variance} is a quasi-likelihood, "
                f"which has no likelihood or AIC. {_COMPARE_OTHERWISE}"
            )

    def loglikes(
        self,
        kernel: Family,
        eta: np.ndarray,
        y: np.ndarray,
        var_weights: np.ndarray,
        scale: float = 1.0,
    ) -> np.ndarray:
        """Return each row's log-likelihood: the saturated one, less half the scaled deviance."""
        if self.defines("loglike_obs"):
            return self.original.loglike_obs(y, self.link.mean(eta), var_weights, scale)
        half_deviances = var_weights * kernel.deviance(eta, y) / (2 * scale)
        return self.saturated_loglikes(y, var_weights, scale) - half_deviances

    def saturated_loglikes(
        self, y: np.ndarray, var_weights: np.ndarray, scale: float = 1.0
    ) -> np.ndarray:
        """Return each row's log-likelihood at a mean of y, where statsmodels has little to clip."""
        variance = self.variance
        if isinstance(variance, BinomialVariance):
            at_y = special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)
            return var_weights * (at_y + log_binomial_coefficient(1, y))
        if isinstance(variance, NegativeBinomialVariance):
            size = 1 / variance.alpha
            arrangements = -special.betaln(y + 1, size) - np.log(y + size)
            at_y = special.xlogy(y, y / (y + size)) - size * np.log1p(y / size)
            return var_weights * (arrangements + at_y)
        if variance == PowerVariance(1):
            return var_weights / scale * (special.xlogy(y, y) - y - special.gammaln(y + 1))
        if isinstance(self.original, families.Tweedie):
            return self._saturated_tweedie(y, var_weights, scale)
        return self.original.loglike_obs(y, y, var_weights, scale)

    def _saturated_tweedie(
        self, y: np.ndarray, var_weights: np.ndarray, scale: float
    ) -> np.ndarray:
        power = cast(PowerVariance, self.variance).power
        is_extended = self.original.eql
        if not 1 <= power <= 2:
            raise NotInModelError(
                f"statsmodels has no likelihood for this Tweedie power. {_COMPARE_OTHERWISE}"
            )
        is_positive = y > 0
        loglikes = np.full(len(y), np.nan if is_extended or power == 2 else 0.0)
        positive = y[is_positive]
        loglikes[is_positive] = families.Tweedie(var_power=power, eql=is_extended).loglike_obs(
            positive, positive, var_weights[is_positive], scale
        )
        if not np.isfinite(loglikes).all():
            raise NotInModelError(
                "This Tweedie family has no finite likelihood at the outcome "
                f"{listing(np.unique(y[~np.isfinite(loglikes)]), 3)}. Zeros need a power under 2 "
                f"and eql=False. {_COMPARE_OTHERWISE}"
            )
        return loglikes

    def anscombe_residuals(self, kernel: Family, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the integral of ``V ** (-1 / 3)`` from the mean to y, over ``V ** (1 / 6)``."""
        mean = self.link.mean(eta)
        if self.defines("resid_anscombe"):
            return self.original.resid_anscombe(y, mean)

        variance = kernel.variance
        if isinstance(variance, IntegratedVariance):
            distances = variance.anscombe_scale(y) - variance.anscombe_scale(mean)
            residuals = distances / variance(mean) ** (1 / 6)
        elif isinstance(kernel, Binomial):  # from the nearer end, which keeps its precision
            is_high = mean > 0.5
            mean = np.where(is_high, np.exp(self.link.log_complement(eta).value), mean)
            y = np.where(is_high, 1 - y, y)
            residuals = np.where(is_high, -1, 1) * families.Binomial().resid_anscombe(y, mean)
        elif isinstance(variance, NegativeBinomialVariance):
            residuals = families.NegativeBinomial(alpha=variance.alpha).resid_anscombe(y, mean)
        else:
            power = cast(PowerVariance, variance).power
            residuals = families.Tweedie(var_power=power).resid_anscombe(y, mean)
        return np.where(y == mean, 0, residuals)


def log_binomial_coefficient(trials: np.ndarray | int, share: np.ndarray) -> np.ndarray:
    """Return the logarithm of the number of ways in which a share of the trials can succeed."""
    successes = trials * share
    return -special.betaln(successes + 1, trials - successes + 1) - np.log(trials + 1)
