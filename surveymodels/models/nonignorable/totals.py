"""The totals that allow for nonresponse, where some rows may also lack a covariate or domain.

Equations are numbered as in Belsby and Bjørnstad (1997). ``domains`` has the number of the domain
of each row used, or -1 where it is missing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surveymodels.data.columns.labels import Labels, combine_codes, locate, recode
from surveymodels.data.definitions import Crossed
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic, Transformation, stacked
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.algebra.known_margins import align_margin
from surveymodels.estimation.assisted import item_nonresponse, prediction
from surveymodels.estimation.assisted.population_totals import noting_disagreement
from surveymodels.estimation.assisted.sample_totals import sample_total
from surveymodels.estimation.population import checks
from surveymodels.estimation.population.population import Population, contents_of
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.linalg.matrices import group_totals, indicator
from surveymodels.models.nonignorable.assisting_model import ResponseAssistingModel
from surveymodels.typing import Domain, Label

_BIASED = Note("biased by the nonrespondents")
_TOLERABLE_BIAS = 0.4  # in standard errors, at which a 95% interval covers 93%
_NEGLIGIBLE_BIAS = 1e-6  # in units; keeps rounding from counting where the standard error is zero


def prediction_total(
    model: ResponseAssistingModel, domain: Domain, target: prediction.Target
) -> Record:
    """Return the respondents' outcomes plus predictions for the rest of the population.

    Equation 4.2 predicts a nonrespondent like any unit outside the sample. Classes keep to it,
    and say when that matters. A normal outcome imputes the nonrespondents instead.
    See "Totals under nonignorable nonresponse", docs/formulas.md.
    """
    if target.contains_sample and target.members is not None:
        raise SurveyError(
            "A model of nonresponse takes members= only for a census that is predicted whole. "
            "Pass contains_sample=False."
        )
    record = prediction.prediction_total(model, domain, target)
    if not target.contains_sample:
        return record
    shift = _nonrespondents_shift(model, domain, record.entries)
    if model.classes is None:
        return replace(record, statistic=record.statistic + shift)

    bias = np.abs(shift.estimate)
    if (bias > _TOLERABLE_BIAS * record.se + _NEGLIGIBLE_BIAS).any():
        message = (
            "prediction_total predicts nonrespondents as if they had not been sampled, and "
            f"here that moves a total by {bias.max():,.3g}, as the sample is "
            "a large part of the population. Use greg_total or imputed_total."
        )
        return record.noting(_BIASED, message)
    return record


def _nonrespondents_shift(
    model: ResponseAssistingModel, domain: Domain, entries: EstimateIndex
) -> Statistic:
    """Return what knowing that they did not respond adds to the sampled units' predictions."""
    sample = model.fit.sample
    is_nonrespondent = ~model.is_observed
    rows = model.fit.rows[is_nonrespondent]
    domains = np.zeros(len(rows), dtype=np.intp)
    n_domains = 1
    if sample.table.column_list(domain):
        in_sample = sample.table.groups(domain, "domain")
        in_population = entries.groups(entries.domain_levels)
        domains = recode(in_sample.codes[rows], locate(in_sample.levels, in_population.levels))
        n_domains = in_population.size
    units = np.where(domains >= 0, sample.freq[rows], 0)
    domains = np.maximum(domains, 0)

    def summed(function: RowFunction, x: np.ndarray) -> Statistic:
        sums = function.sums(
            model.fit.stack, x[is_nonrespondent], domains, n_domains, units, slopes=True
        )
        return model.predicted_sums(sums)

    return summed(model.posterior, model.joint_x) - summed(model.mean, np.asarray(model.x))


def imputed_total(model: ResponseAssistingModel, domain: Domain) -> Record:
    """Return the weighted totals of the completed sample, which is equation 5.2.

    See "Totals under nonignorable nonresponse", docs/formulas.md.
    """
    model.check_domain(domain)
    sample = model.fit.sample
    method = "Imputed total"
    if model.has_domain(domain).all():
        return sample_total(model, domain, method, model.outcome_total)

    # Missing domains are carried as in one post-stratum, whose size is the sum of the weights.
    one_poststratum = sample.table.groups(None, "poststrata").take(model.fit.rows)

    def total(domains: np.ndarray, n_domains: int) -> Statistic:
        total_weight = item_nonresponse.total_weight(sample)
        per_unit = _poststratified(model, domains, n_domains, one_poststratum, np.ones(1))
        return per_unit.times(total_weight)

    return sample_total(model, domain, method, total, is_scaled=True)


def poststratified_total(
    model: ResponseAssistingModel,
    domain: Domain,
    poststratifiers: Label | Sequence[Label],
    population: Population,
) -> Record:
    """Return the totals of the completed sample, post-stratified, which is equation 4.5.

    See "Totals under nonignorable nonresponse", docs/formulas.md.
    """
    model.check_domain(domain)
    fit = model.fit
    table = fit.sample.table
    poststrata = table.complete_groups(poststratifiers, "poststrata", "Fill it in.", fit.is_used)
    margin = contents_of(population).margin(table.column_list(poststratifiers))
    known_sizes = align_margin(margin, poststrata.levels)

    def total(domains: np.ndarray, n_domains: int) -> Statistic:
        return _poststratified(model, domains, n_domains, poststrata.take(fit.rows), known_sizes)

    method = "Post-stratified imputed total"
    record = sample_total(model, domain, method, total, is_scaled=True)
    record = record.estimated_by(model.estimator(method, cells=Crossed.of(poststrata.levels.names)))
    size_se = contents_of(population).size_se
    for message in _disagreements(fit.sample, poststrata, known_sizes, size_se):
        record = noting_disagreement(record, message)
    return record


def _poststratified(
    model: ResponseAssistingModel,
    domains: np.ndarray,
    n_domains: int,
    poststrata: Labels,
    known_sizes: np.ndarray,
) -> Statistic:
    """Return the completed sample's totals by domain and class, with post-strata of known sizes."""
    fit = model.fit
    adjustment_cells = _adjustment_cells(model.is_observed, domains, poststrata)
    n_cells = adjustment_cells.size
    cell_poststratum = poststrata.codes[adjustment_cells.first_rows()]

    # One for each adjustment cell; with no domain missing, those are the post-strata.
    divisors = _weight_totals(fit, poststrata.codes, poststrata.size)
    if (domains < 0).any():
        same_cell = np.arange(n_cells)
        with_domain = np.where(domains < 0, -1, adjustment_cells.codes)
        carrying_weight = _weight_totals(fit, with_domain, n_cells)
        cell_weight = _weight_totals(fit, adjustment_cells.codes, n_cells)
        inflation = _divided(cell_weight, carrying_weight, same_cell)
        divisors = divisors.mapped(Transformation(indicator(cell_poststratum, poststrata.size)))
        divisors = _divided(divisors, inflation, same_cell)

    # A share for each domain, adjustment cell and class; then their sums by domain and class.
    width = model.mean.width
    domain_cells = combine_codes([domains, adjustment_cells.codes], [n_domains, n_cells])
    first_rows = domain_cells.first_rows()
    share_cell = np.repeat(adjustment_cells.codes[first_rows], width)
    share_entry = (domains[first_rows][:, None] * width + np.arange(width)).ravel()
    share_size = known_sizes[cell_poststratum[share_cell]]
    to_totals = indicator(share_entry, n_domains * width, share_size).T.tocsr()
    completed = model.outcome_total(domain_cells.codes, domain_cells.size)
    return _divided(completed, divisors, share_cell).mapped(Transformation(to_totals))


def _adjustment_cells(is_respondent: np.ndarray, domains: np.ndarray, poststrata: Labels) -> Labels:
    """Return the sets of rows within which those with a domain carry those without.

    They are a post-stratum's respondents and its nonrespondents. It stays whole if none of its
    domains is missing, or if one of the two has no row with a domain.
    """
    by_response = 2 * poststrata.codes + is_respondent
    n_with_domain = np.bincount(by_response, domains >= 0, 2 * poststrata.size).reshape(-1, 2)
    has_no_domain = n_with_domain.sum(axis=1) == 0
    if has_no_domain.any():
        raise SurveyError(
            f"No row in the poststrata {listing(poststrata.levels[has_no_domain])} has a domain, "
            "so the totals would leave them out. Fill the domain in, or merge those poststrata."
        )
    lacks_some_domain = np.bincount(poststrata.codes, domains < 0) > 0
    is_split = n_with_domain.all(axis=1) & lacks_some_domain
    is_set_apart = is_respondent & is_split[poststrata.codes]
    return combine_codes([poststrata.codes, is_set_apart], [poststrata.size, 2])


def _weight_totals(fit: Fit, groups: np.ndarray, size: int) -> Statistic:
    """Return the sum of the weights in each group of the rows used."""
    return fit.sample.total(indicator(fit.in_design_rows(groups), size))


def _divided(numerators: Statistic, denominators: Statistic, positions: np.ndarray) -> Statistic:
    """Return ``numerators / denominators[positions]``."""
    width = numerators.size + denominators.size
    ratios = Transformation(
        indicator(np.arange(numerators.size), width), indicator(numerators.size + positions, width)
    )
    return stacked([numerators, denominators]).mapped(ratios)


def _disagreements(
    sample: Sample, poststrata: Labels, known_sizes: np.ndarray, size_se: checks.SizeError
) -> list[str]:
    """Return a message for each way in which the sample and the population disagree.

    Post-stratifying mends the scale of the weights, but would hide a subset or a short frame.
    """
    sampled = group_totals(sample.freq[None], poststrata.codes, poststrata.size)[0]
    messages = [checks.oversampling_message(sampled, known_sizes, poststrata.levels)]
    if checks.is_subset(sample) or not checks.has_relative_weights(sample):
        messages.append(checks.size_mismatch_message(sample, known_sizes.sum(), size_se))
    return [message for message in messages if message]


def response_weighted_total(model: ResponseAssistingModel, domain: Domain) -> Record:
    """Return the respondents' totals over their probabilities of response, which is equation 5.3.

    Respondents stand for everyone already, so only their own missing domains are carried.
    See "Totals under nonignorable nonresponse", docs/formulas.md.
    """
    fit = model.fit
    method = "Response-weighted total"
    has_domain = model.has_domain(domain)
    if has_domain.all():
        return sample_total(model, domain, method, model.response_weighted_total)
    is_respondent = model.is_observed
    respondents_have_domains = has_domain[is_respondent].all()

    def carried_total(respondent_domains: np.ndarray, n_domains: int) -> Statistic:
        """Scale up for the respondents with no domain, and then for the rows not in the fit."""
        domains = np.full(len(is_respondent), -1)
        domains[is_respondent] = respondent_domains
        total = model.response_weighted_total(domains, n_domains)
        if not respondents_have_domains:
            everyone = model.response_weighted_count(is_respondent)
            with_domain = model.response_weighted_count(domains >= 0)
            total = total.times(everyone.times(with_domain.reciprocal()))
        return item_nonresponse.carried(total, fit.sample, fit.rows)

    rows = fit.rows[is_respondent]
    record = sample_total(model, domain, method, carried_total, rows, is_scaled=True)
    if not respondents_have_domains or len(fit.rows) < fit.sample.active.sum():
        return record
    return record.revised(notes=Notes(remarks=model.remarks))  # nothing was carried
