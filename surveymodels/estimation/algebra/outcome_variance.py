"""The variance of predicting the outcomes of the units that were not sampled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.labels import Labels, locate
from surveymodels.data.columns.table import Table
from surveymodels.design.variance.extra_variance import Extras, ModelVariance, add_extras
from surveymodels.design.variance.sources import UnsampledOutcomes
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.linalg.matrices import Matrix, indicator
from surveymodels.typing import Label

_ROUNDING = 1e-9  # of a sum over the same units in another order


@dataclass(frozen=True, kw_only=True)
class OutcomeVariance(ModelVariance):
    """Its errors are the sums of the unsampled outcomes in each domain, for each value.

    See "Sources of error", docs/formulas.md.
    """

    keys: pd.DataFrame  # the domain variables
    contents: np.ndarray  # of each domain: its unsampled units, and the sums of their predictions
    by_domain: Callable[[list[Label]], OutcomeVariance]

    def __add__(self, other: Self) -> Self:
        """Sums over two kinds of domain share units, so both are written in the crossed domains."""
        if list(self.keys) != list(other.keys):
            finer = cast(Self, self.by_domain(list(dict.fromkeys([*self.keys, *other.keys]))))
            return self._refined(finer) + other._refined(finer)
        if self.keys.equals(other.keys):
            return ModelVariance.__add__(self, other)
        places = other.places_among(self)
        if (places < 0).any():
            raise SurveyError(
                f"The two populations hold the same units, but differ in {listing(self.keys)}. "
                "Give one population both groupings, under two names."
            )
        return ModelVariance.__add__(self, other.moved(places, self))

    def places_among(self, other: OutcomeVariance) -> np.ndarray:
        """Return the position of each domain in another population; -1 if its units differ."""
        names = list(self.keys)
        if names != list(other.keys) or self.contents.shape[1] != other.contents.shape[1]:
            return np.full(len(self.keys), -1)
        here = _groups(self.keys, names)
        there = _groups(other.keys, names)
        level = locate(here.levels, there.levels)[here.codes]
        places = there.first_rows()[level]
        has_same_units = np.isclose(self.contents, other.contents[places], _ROUNDING, 0).all(axis=1)
        return np.where((level >= 0) & has_same_units, places, -1)

    def moved(self, places: np.ndarray, other: Self) -> Self:
        """Return the variance of the domains that have a place, in terms of ``other``'s."""
        return self._written_in(other, indicator(places, len(other.keys)))

    def _refined(self, finer: Self) -> Self:
        coarse = _groups(finer.keys, list(self.keys))
        return self._written_in(finer, indicator(coarse.codes, coarse.size).T)

    def _written_in(self, other: Self, domains: Matrix) -> Self:
        """Return the same error in terms of ``other``'s; ``domains`` adds its domains to these."""
        by_value = sparse.identity(self.contents.shape[1] - 1)
        rewritten = self.substituted(sparse.csr_array(sparse.kron(domains, by_value)), other.cov)
        return replace(other, loadings=rewritten.loadings, shared=rewritten.shared)


def _groups(keys: pd.DataFrame, names: list[Label]) -> Labels:
    return Table(keys).groups(names or None, "domain")


def with_shared_domains(extras: Extras, earlier: Extras) -> Extras:
    """Give a domain that two populations have alike to the source that ``earlier`` has it under."""
    for known, known_variance in earlier.items():
        if not isinstance(known, UnsampledOutcomes):
            continue
        target = cast(OutcomeVariance, known_variance)
        for source in list(extras):
            if not isinstance(source, UnsampledOutcomes):
                continue
            if source.has_fit_of(known) and source.overlaps(known):
                variance = cast(OutcomeVariance, extras[source])
                places = variance.places_among(target)
                unshared = np.where(places < 0, np.arange(len(places)), -1)
                staying = variance.moved(unshared, variance)
                moving = variance.moved(places, target)
                extras = add_extras({**extras, source: staying}, {known: moving})
    return extras
