"""The sources of error, each named by what it is and not by the call that met it.

Errors from one source add before they are squared, and those from two are independent. Two
sources that overlap are neither: they act on the same units, with an unknown covariance.

See "Sources of error", docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, Self

import numpy as np
import pandas as pd

from surveymodels.design.variance.formulas import Clusters
from surveymodels.design.variance.origin import Origin

_SAME_FIT = 1e-7  # the relative gap between parameters that refitting or loading can leave
_NEAR_ZERO = 1e-5  # an entry under this share of the largest is compared as if it were that large


@dataclass(frozen=True, eq=False)
class Source:
    """What causes an :class:`ExtraVariance`. Compare two with :meth:`is_same`, not ``==``."""

    survey: Origin  # whose data measure the error, and give it degrees of freedom
    # The imputations that it lies within, innermost first, and its number in each.
    within: tuple[tuple[Imputations, int], ...] = field(default=(), kw_only=True)

    subject: ClassVar[str]  # for a message about a covariance that is not known

    def is_same(self, other: Source) -> bool:
        """Tell whether two calls have met one source, so that their errors add."""
        if self is other:
            return True
        return type(other) is type(self) and self._matches(other) and self.is_of_same_survey(other)

    def overlaps(self, other: Source) -> bool:
        """Tell whether two different sources act on the same units, with an unknown covariance."""
        shares_units = self._shares_units(other) or other._shares_units(self)
        return shares_units and self.is_of_same_survey(other) and not self.is_same(other)

    def is_of_same_survey(self, other: Source) -> bool:
        """Tell whether both belong to one survey, and to one imputation of it."""
        numbers = [number for _, number in self.within]
        other_numbers = [number for _, number in other.within]
        if numbers != other_numbers:
            return False
        pairs = zip(self.within, other.within, strict=True)
        if not all(first.is_same(second) for (first, _), (second, _) in pairs):
            return False
        return self.survey.has_rows_of(other.survey)

    def merged(self, other: Self) -> Self:
        """Return one source for two that are the same, with all the units that either saw."""
        return self

    def in_imputation(self, imputations: Imputations, number: int) -> Self:
        """Return this source as it acts in one imputation alone."""
        return replace(self, within=(*self.within, (imputations, number)))

    def _matches(self, other: Self) -> bool:
        """Tell whether two sources of one type agree in the fields that the type adds."""
        return True

    def _shares_units(self, other: Source) -> bool:
        """Tell whether both would act on some of the same units, if they are of one survey."""
        return False


class Sampling(Source):
    """Which units a survey drew."""

    subject = "the sampling error"


class SampledOutcomes(Source):
    """The noise in the sampled units' outcomes that an fpc takes out, and a prediction keeps."""


class BenchmarkShift(Source):
    """How far benchmarking has moved a survey's predictions."""


@dataclass(frozen=True, eq=False)
class Imputations(Source):
    """Which values were imputed."""

    completions: tuple[Origin, ...]  # the completed samples, in order

    def includes(self, survey: Origin) -> bool:
        """Tell whether a sample is one of the completed ones."""
        return any(completion.has_rows_of(survey) for completion in self.completions)

    def _matches(self, other: Self) -> bool:
        if len(self.completions) != len(other.completions):
            return False
        return all(map(Origin.has_rows_of, self.completions, other.completions))


@dataclass(frozen=True, eq=False)
class FurtherSelection(Source):
    """Which of the sampled units responded, or entered a second phase."""

    depth: int  # the number of such selections before it
    eligible: np.ndarray  # marks the rows that had weight before it
    chosen: np.ndarray  # marks those that have weight after it
    clusters: Clusters | None  # None if the rows were chosen one by one

    subject = "the response or second phase"

    def merged(self, other: Self) -> Self:
        eligible = self.eligible | other.eligible
        return replace(self, eligible=eligible, chosen=self.chosen | other.chosen)

    def _matches(self, other: Self) -> bool:
        """Tell whether the same units were chosen, among the rows that both steps saw."""
        if not self._shares_units(other):
            return False
        is_in_both = self.eligible & other.eligible
        if not np.array_equal(self.chosen[is_in_both], other.chosen[is_in_both]):
            return False
        if self.clusters is None or other.clusters is None:
            return self.clusters is other.clusters
        return np.array_equal(self.clusters.codes, other.clusters.codes)

    def _shares_units(self, other: Source) -> bool:
        if not isinstance(other, FurtherSelection) or self.depth != other.depth:
            return False
        return _intersect(self.eligible, other.eligible)


@dataclass(frozen=True, eq=False)
class ModelSource(Source):
    """An error that only one fit's model measures."""

    params: np.ndarray
    used: np.ndarray  # marks the rows of the fit

    def has_fit_of(self, other: ModelSource) -> bool:
        """Tell whether both come from one fit: the same rows and parameters."""
        return np.array_equal(self.used, other.used) and nearly_equal(self.params, other.params)


@dataclass(frozen=True, eq=False)
class AreaEffects(ModelSource):
    """The areas' effects, or what they leave unknown of a fit's coefficients or variance."""

    part: Literal["sampled areas", "unsampled areas", "coefficients", "variance"]
    areas: pd.Index

    subject = "the area effects"

    def _matches(self, other: Self) -> bool:
        return self.part == other.part and self.has_fit_of(other)

    def _shares_units(self, other: Source) -> bool:
        if isinstance(other, Sampling):  # an effect is predicted from the area's own sample
            return self.part == "sampled areas"
        if not isinstance(other, AreaEffects) or self.has_fit_of(other):
            return False
        if self.areas.names == other.areas.names and self.areas.isin(other.areas).any():
            return True
        return _intersect(self.used, other.used)


@dataclass(frozen=True, eq=False)
class UnsampledOutcomes(ModelSource):
    """The outcomes of a population's units that are outside the sample."""

    population: np.ndarray  # its size, and the sums of the fit's predictions over it

    subject = "the outcomes of unsampled units"

    def _matches(self, other: Self) -> bool:
        return self.has_fit_of(other) and nearly_equal(self.population, other.population)

    def _shares_units(self, other: Source) -> bool:
        return isinstance(other, UnsampledOutcomes) and _intersect(self.used, other.used)


def nearly_equal(one: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether two arrays are one fit's numbers, computed twice."""
    if one.shape != other.shape:
        return False
    rounding = _NEAR_ZERO * _SAME_FIT * np.nanmax(np.abs(one), initial=0)
    return np.allclose(one, other, rtol=_SAME_FIT, atol=rounding, equal_nan=True)


def _intersect(rows: np.ndarray, other_rows: np.ndarray) -> bool:
    """Tell whether two masks are of one length and mark some row in common."""
    return len(rows) == len(other_rows) and bool((rows & other_rows).any())
