"""The totals that allow for nonresponse, where some rows may also lack a covariate or domain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from surveymodels.data.columns.labels import Labels, combine_codes, locate, recode
from surveymodels.data.definitions import Crossed
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic, Transformation, stacked
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.algebra.known_margins import align_margin
from surveymodels.estimation.assisted import item_nonresponse
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.assisted.prediction import prediction_total
from surveymodels.estimation.assisted.sample_totals import sample_total
from surveymodels.estimation.assisted.small_domains import Residuals
from surveymodels.estimation.population import checks
from surveymodels.estimation.population.population import Population, contents_of
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import POPULATION_DISAGREES, Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.linalg.matrices import group_totals, indicator
from surveymodels.typing import Domain, Label

_TOLERABLE_BIAS = 0.4  # in standard errors, at which a 95% interval covers 93%
_BIASED = Note("biased by the nonrespondents")


@dataclass(frozen=True, kw_only=True)
class ResponseAssistingModel(AssistingModel):
    """An assisting model in whose ``outcome_total`` a nonrespondent counts as imputed."""

    posterior: RowFunction  # as ``mean``, given no response
    joint_x: np.ndarray
    variance_terms: np.ndarray | None = None  # of a continuous outcome

    @cached_property
    def residuals(self) -> Residuals:
        """They take the model's variance, since the respondents' own are a selected few."""
        return replace(super().residuals, known_variance=self.variance_terms)

    def _has_domain(self, domain: Domain) -> np.ndarray:
        return self.fit.sample.table.groups(domain, "domain").codes[self.fit.rows] >= 0

    def check_domain(self, domain: Domain) -> None:
        """Respondents cannot stand in for nonrespondents: that they differ is the model's point."""
        has_domain = self._has_domain(domain)
        if has_domain.any() and not has_domain[~self.is_observed].any():
            raise SurveyError(
                f"The domain {domain!r} is missing for every nonrespondent, so this total would "
                "be the respondents' alone. Use response_weighted_total(), which needs only theirs."
            )
        if has_domain.any() and not has_domain[self.is_observed].any():
            raise SurveyError(f"The domain {domain!r} is missing for every respondent. Fill it in.")

    def prediction(self, domain: Domain, population: Population) -> Record:
        """Equation 4.2 predicts a nonrespondent like any unit outside the sample.

        Classes keep to it, and say when that matters. A normal outcome imputes them instead.
        """
        result = prediction_total(self, domain, population)
        shift = self._nonrespondents_shift(domain, result.entries)
        if self.classes is None:
            return replace(result, statistic=result.statistic + shift)
        if (np.abs(shift.estimate) > _TOLERABLE_BIAS * result.se + 1e-6).any():
            message = (
                "prediction_total predicts nonrespondents as if they had not been sampled, and "
                f"here that moves a total by {np.abs(shift.estimate).max():,.3g}, as the sample is "
                "a large part of the population. Use greg_total or imputed_total."
            )
            return result.noting(_BIASED, message)
        return result

    def _nonrespondents_shift(self, domain: Domain, entries: EstimateIndex) -> Statistic:
        """Return what knowing that they did not respond adds to the sampled units' predictions."""
        sample = self.fit.sample
        absent = ~self.is_observed
        rows = self.fit.rows[absent]
        groups = np.zeros(absent.sum(), dtype=np.intp)
        size = 1
        if sample.table.column_list(domain):
            own = sample.table.groups(domain, "domain")
            known = entries.groups(entries.domain_levels)
            groups = recode(own.codes[rows], locate(own.levels, known.levels))
            size = known.size
        shared = np.maximum(groups, 0), size, sample.freq[rows] * (groups >= 0)
        given, plain = (
            self.predicted_sums(function.sums(self.fit.stack, x[absent], *shared, slopes=True))
            for function, x in ((self.posterior, self.joint_x), (self.mean, np.asarray(self.x)))
        )
        return given - plain

    def imputed(self, domain: Domain) -> Record:
        self.check_domain(domain)
        sample = self.fit.sample
        method = "Imputed total"
        if self._has_domain(domain).all():
            return sample_total(self, domain, method, self.outcome_total)
        whole = sample.table.groups(None, "poststrata").take(self.fit.rows)

        def total(groups: np.ndarray, size: int) -> Statistic:
            everyone = item_nonresponse.total_weight(sample)
            return self._by_strata(groups, size, whole, np.ones(1)).times(everyone)

        return sample_total(self, domain, method, total, is_scaled=True)

    def poststratified(
        self, domain: Domain, poststrata: Label | Sequence[Label], population: Population
    ) -> Record:
        self.check_domain(domain)
        sample = self.fit.sample
        rows = self.fit.rows
        table = sample.table
        strata = table.complete_groups(poststrata, "poststrata", "Fill it in.", self.fit.is_used)
        margin = contents_of(population).margin(table.column_list(poststrata))
        known = align_margin(margin, strata.levels)

        def total(groups: np.ndarray, size: int) -> Statistic:
            return self._by_strata(groups, size, strata.take(rows), known)

        method = "Post-stratified imputed total"
        result = sample_total(self, domain, method, total, is_scaled=True)
        result = result.estimated_by(self.estimator(method, cells=Crossed.of(strata.levels.names)))
        for message in _disagreements(sample, strata, known):
            warn(message, DataWarning)
            result = result.noting(POPULATION_DISAGREES, message)
        return result

    def _by_strata(
        self, groups: np.ndarray, size: int, strata: Labels, known: np.ndarray
    ) -> Statistic:
        """Return the completed sample's totals, with each stratum's weights scaled to ``known``."""
        sample = self.fit.sample
        width = self.mean.width

        def weight(codes: np.ndarray, count: int) -> Statistic:
            placed = np.full(len(sample), -1)
            placed[self.fit.rows] = codes
            return sample.total(indicator(placed, count))

        carriers = self._carriers(groups, strata)
        stratum = strata.codes[carriers.first_rows()]
        every = np.arange(carriers.size)
        sizes = weight(strata.codes, strata.size)
        if (groups < 0).any():
            with_domain = weight(np.where(groups < 0, -1, carriers.codes), carriers.size)
            inflation = _divided(weight(carriers.codes, carriers.size), with_domain, every)
            sizes = sizes.mapped(Transformation(indicator(stratum, strata.size)))
            sizes = _divided(sizes, inflation, every)
        cells = combine_codes([groups, carriers.codes], [size, carriers.size])
        first = cells.first_rows()
        carrier = np.repeat(carriers.codes[first], width)
        entries = (groups[first][:, None] * width + np.arange(width)).ravel()
        adding = indicator(entries, size * width, known[stratum[carrier]]).T.tocsr()
        shares = _divided(self.outcome_total(cells.codes, cells.size), sizes, carrier)
        return shares.mapped(Transformation(adding))

    def _carriers(self, groups: np.ndarray, strata: Labels) -> Labels:
        """Return the sets of rows within which those with a domain carry those without.

        They are a stratum's respondents and its nonrespondents, or all of it if one has none.
        """
        kinds = 2 * strata.codes + self.is_observed
        counts = np.bincount(kinds, groups >= 0, 2 * strata.size).reshape(-1, 2)
        if (empty := counts.sum(axis=1) == 0).any():
            raise SurveyError(
                f"No row in the poststrata {listing(strata.levels[empty])} has a domain, so the "
                "totals would leave them out. Fill the domain in, or merge those poststrata."
            )
        is_split = counts.all(axis=1) & (np.bincount(strata.codes, groups < 0) > 0)
        return combine_codes(
            [strata.codes, self.is_observed & is_split[strata.codes]], [strata.size, 2]
        )

    def response_weighted(
        self,
        domain: Domain,
        total: Callable[[np.ndarray, int], Statistic],
        count: Callable[[np.ndarray], Statistic],
    ) -> Record:
        """Respondents stand for everyone already, so only their own missing domains are carried."""
        fit = self.fit
        method = "Response-weighted total"
        has_domain = self._has_domain(domain)
        if has_domain.all():
            return sample_total(self, domain, method, total)
        seen = self.is_observed
        is_short = not has_domain[self.is_observed].all()

        def carried(own: np.ndarray, size: int) -> Statistic:
            groups = np.full(len(seen), -1)
            groups[seen] = own
            found = total(groups, size)
            if is_short:
                found = found.times(count(seen).times(count(groups >= 0).reciprocal()))
            return item_nonresponse.carried(found, fit.sample, fit.rows)

        result = sample_total(self, domain, method, carried, fit.rows[seen], is_scaled=True)
        if is_short or len(fit.rows) < fit.sample.active.sum():
            return result
        return result.revised(notes=Notes(remarks=self.remarks))  # nothing was carried


def _divided(top: Statistic, bottom: Statistic, at: np.ndarray) -> Statistic:
    """Divide each entry of ``top`` by the entry ``at`` of ``bottom``."""
    width = top.size + bottom.size
    ratios = Transformation(indicator(np.arange(top.size), width), indicator(top.size + at, width))
    return stacked([top, bottom]).mapped(ratios)


def _disagreements(sample: Sample, strata: Labels, known: np.ndarray) -> list[str]:
    """Post-stratifying mends the scale of the weights, but would hide a subset or a short frame."""
    sampled = group_totals(sample.freq[None], strata.codes, strata.size)[0]
    found = [checks.oversampling_message(sampled, known, strata.levels)]
    is_relative = abs(sample.origin.weights.sum() / sample.freq.sum() - 1) < 0.05
    if checks.is_subset(sample) or not is_relative:
        found.append(checks.size_mismatch_message(sample, known.sum()))
    return [message for message in found if message]
