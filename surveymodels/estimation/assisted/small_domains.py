"""What a fitted model expects of the outcomes in each domain, before they are seen.

Arrays are domains by classes, or flat in that order. A numeric outcome is one class.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import optimize, special

from surveymodels.design.samples.sample import Sample
from surveymodels.estimation.intervals.anticipated_variance import (
    AnticipatedVariance,
    DomainCells,
    psu_evidence,
)
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.fitting.fitted_values import Sums
from surveymodels.linalg.matrices import Matrix, block_diagonal, diagonal, group_totals, scale_rows

SEPARATED = 1e-6  # a fitted probability below this comes from a sampling zero

_UNSEEN_CASES = 3.84  # what a sample with none cannot rule out at 95%
_FEW_CASES = 10  # below this, an estimated design effect under 1 is not used
_CASES_FOR_EXACT_ZERO = 4  # above this, a variance of zero is real, as for a calibrated total
_LEAST_EVIDENCE = 0.5  # of a domain with no sample, or with one PSU

_REWEIGHTINGS = 3  # of the fit to the squared residuals, which need only be rough
_MOST_REWEIGHTING = 10  # so that rows with a fitted variance near zero cannot dominate it

# What is zero but for rounding.
_EXACT_FIT = 1e-20  # the mean squared residual over the mean squared prediction
_ZERO_DEFF = 1e-12
_UNIT_WEIGHT = 1e-9  # the mean of w - 1
_TINY = 1e-300  # in place of a divisor of zero


@dataclass(frozen=True)
class Residuals:
    """The outcomes and fitted values of a fit's rows, and the variances that they imply."""

    sample: Sample
    rows: np.ndarray
    endog: np.ndarray
    fitted: Callable[[], np.ndarray]  # rows by values
    is_share: bool
    parameter_count: int
    known_variance: np.ndarray | None = None  # a, b and c below, if the model gives them itself

    @cached_property
    def _variance_function(self) -> np.ndarray:
        """The a, b and c of a numeric outcome's variance ``a + b mu + c mu**2``, none negative."""
        if self.known_variance is not None:
            return self.known_variance
        mean = self.fitted()[:, 0]
        weights = np.abs(self.sample.weights[self.rows])
        squares = (self.endog - mean) ** 2
        linear = mean if mean.min() >= 0 else np.zeros(len(mean))
        powers = np.column_stack([np.ones(len(mean)), linear, mean**2])
        mean_square = np.average(squares, weights=weights)
        scales = np.abs(powers).mean(axis=0) + _TINY
        if mean_square <= _EXACT_FIT * scales[2]:
            return np.zeros(3)

        variances = np.full(len(mean), mean_square)
        for _ in range(_REWEIGHTINGS):  # a square's own variance goes with the square of its mean
            floored = np.maximum(variances, mean_square / _MOST_REWEIGHTING)
            root_weights = np.sqrt(weights / weights.sum()) / floored
            scaled_powers = powers / scales * root_weights[:, None] * mean_square
            scaled_terms = optimize.nnls(scaled_powers, squares * root_weights)[0]
            terms = scaled_terms * mean_square / scales
            variances = powers @ terms

        units = self.sample.freq[self.rows].sum()
        df_correction = units / max(units - self.parameter_count, 1)
        return terms * df_correction * mean_square / np.average(variances, weights=weights)

    def covariance(self, sizes: np.ndarray, sums: Sums) -> Matrix:
        """Return the covariance of each domain's sum of outcomes, as one block-diagonal matrix."""
        totals = cast(np.ndarray, sums.shares)
        products = sums.products
        if not self.is_share:
            squares = cast(np.ndarray, products)[:, 0, 0]
            moments = np.column_stack([sizes, np.maximum(totals[:, 0], 0), np.maximum(squares, 0)])
            return diagonal(moments @ self._variance_function)
        if products is None:  # too many classes for blocks; the binomial bound stands in
            return diagonal((totals * (1 - _shares(totals, sizes))).ravel())
        return block_diagonal(totals[:, :, None] * np.eye(totals.shape[1]) - products)

    def _unseen_shares(
        self, totals: np.ndarray, sizes: np.ndarray, is_possible: np.ndarray
    ) -> np.ndarray:
        """Return Wilson's upper limit of the share, where the model fits a class as zero."""
        if not self.is_share:
            return np.zeros(totals.shape)
        is_zero = _is_separated(totals / sizes[:, None])
        if not is_zero.any():
            return np.zeros(totals.shape)
        is_row_zero = _is_separated(self.fitted())
        weights = np.abs(self.sample.weights[self.rows])
        squared_weights = weights**2 / self.sample.freq[self.rows]
        effective_n = (weights @ is_row_zero) ** 2 / np.maximum(
            squared_weights @ is_row_zero, _TINY
        )
        # Several domains may each have a sampling zero of their own, on a part of those rows.
        domain_share = sizes[:, None] / np.maximum(sizes @ is_zero, _TINY)
        return is_zero * is_possible * _UNSEEN_CASES / (effective_n * domain_share + _UNSEEN_CASES)

    def sampling_zeros(
        self, totals: np.ndarray, sizes: np.ndarray, is_possible: np.ndarray
    ) -> AnticipatedVariance | None:
        """Return a variance that gives any sampling zeros the score limit of a binomial.

        See "Small-domain intervals", docs/formulas.md.
        """
        unseen = self._unseen_shares(totals, sizes, is_possible)
        if not unseen.any():
            return None
        variances = (unseen * sizes[:, None]) ** 2 / _UNSEEN_CASES
        covariance = _moved_from_others(totals, sizes, variances)
        domain = np.arange(totals.size) // totals.shape[1]
        cells = DomainCells(totals.ravel(), covariance, domain, np.zeros(totals.size))
        return AnticipatedVariance.of(cells)

    def anticipate(
        self,
        rows: DomainRows,
        sizes: np.ndarray,
        sums: Sums,
        se: np.ndarray,
        is_possible: np.ndarray,
    ) -> AnticipatedVariance:
        """Return the anticipated variance of GREG totals: ``deff (w - 1)`` times the outcomes'.

        ``se`` has their design standard errors. See "Small-domain intervals", docs/formulas.md.
        """
        sample = self.sample
        expected, outcome_cov = self._expected_outcomes(sizes, sums, is_possible)
        shape = expected.shape
        domain = np.arange(expected.size) // shape[1]
        units, surplus = _mean_surplus(sample, self.rows, rows.cells[self.rows], sizes)
        unclustered = scale_rows(outcome_cov, surplus[domain])

        # A domain with no sample counts as having its expected number, but under one.
        drawn = np.maximum(units, np.minimum(sizes / (surplus + 1), _LEAST_EVIDENCE))[domain]
        cases = drawn * outcome_cov.diagonal() / sizes[domain] if self.is_share else drawn / 2
        model_variance = unclustered.diagonal().reshape(shape)
        class_deff = _class_design_effects(
            se.reshape(shape), model_variance, cases.reshape(shape), sample.df
        )
        deff = np.tile(class_deff, shape[0])
        if not self.is_share:
            # With no sample, the error is at most that of residuals that are all alike.
            most_deff = sizes / np.maximum(surplus, _TINY)
            deff = np.where(units == 0, np.minimum(deff, most_deff), deff)
        inflation = diagonal(np.sqrt(deff))
        clustered = inflation @ unclustered @ inflation

        by_psus = np.where(drawn < 1, np.inf, psu_evidence(rows.domain_df(sample), sample.df))
        evidence = np.minimum(cases, np.maximum(by_psus, _LEAST_EVIDENCE))
        cells = DomainCells(expected.ravel(), clustered, domain, evidence, unclustered)
        return AnticipatedVariance.of(cells)

    def _expected_outcomes(
        self, sizes: np.ndarray, sums: Sums, is_possible: np.ndarray
    ) -> tuple[np.ndarray, Matrix]:
        """Return the mean and covariance of the domains' sums of outcomes.

        A class that is fitted as zero gets half the share that the sample leaves open.
        """
        expected = cast(np.ndarray, sums.shares)
        covariance = self.covariance(sizes, sums)
        unseen = self._unseen_shares(expected, sizes, is_possible) / 2
        if not unseen.any():
            return expected, covariance

        unseen_units = sizes[:, None] * unseen
        covariance = covariance + _moved_from_others(expected, sizes, unseen_units * (1 - unseen))
        gained = np.where(expected < sizes[:, None] / 2, unseen_units, -unseen_units)
        if expected.shape[1] == 1:
            return expected + gained, covariance
        given_up = expected / sizes[:, None] * gained.sum(axis=1, keepdims=True)
        return expected + gained - given_up, covariance


def _shares(totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return totals / np.maximum(sizes, _TINY)[:, None]


def _is_separated(shares: np.ndarray) -> np.ndarray:
    """Mark the shares at 0, and at 1 if the other class has no column of its own."""
    is_zero = np.abs(shares) < SEPARATED
    if shares.shape[1] > 1:
        return is_zero
    return is_zero | (np.abs(1 - shares) < SEPARATED)


def _moved_from_others(totals: np.ndarray, sizes: np.ndarray, variances: np.ndarray) -> Matrix:
    """Return the covariance when each class gains with this variance at the others' cost."""
    classes = totals.shape[1]
    cost = _shares(totals, sizes) if classes > 1 else np.zeros(totals.shape)
    moves = np.eye(classes) - cost[:, None]  # domain, gaining class, class
    return block_diagonal(np.einsum("dj,dja,djb->dab", variances, moves, moves))


def _class_design_effects(
    se: np.ndarray, model_variance: np.ndarray, cases: np.ndarray, design_df: float
) -> np.ndarray:
    """Estimate one design effect for each class from all domains, as no one cell can be trusted.

    It is delta: summed design variances over summed model variances. A value under 1 is replaced
    by its upper 97.5% confidence limit. See "Small-domain intervals", docs/formulas.md.
    """
    model_total = model_variance.sum(axis=0)
    class_cases = cases.sum(axis=0)
    deff = np.nansum(se**2, axis=0) / np.where(model_total > 0, model_total, np.nan)

    chi2_df = np.maximum(np.minimum(class_cases, design_df), 1)
    upper_limit = deff * chi2_df / special.chdtri(chi2_df, 0.975)
    is_exact_zero = (deff < _ZERO_DEFF) & (class_cases > _CASES_FOR_EXACT_ZERO)
    has_few_cases = (class_cases < _FEW_CASES) & ~is_exact_zero
    lower_bound = np.where(has_few_cases, 1, np.fmin(upper_limit, 1))
    return np.nan_to_num(np.fmax(deff, lower_bound), nan=1)


def _mean_surplus(
    sample: Sample, rows: np.ndarray, groups: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each domain's sampled units, and its population mean of ``w - 1``.

    The whole sample's mean counts as one more unit, and stands in where there is none.
    """
    weights = np.abs(sample.weights[rows])
    freq = sample.freq[rows]
    weights = weights * np.abs(sample.weights).sum() / weights[groups >= 0].sum()  # as carried
    surplus = weights * np.maximum(weights / freq - 1, 0)
    by_domain = group_totals(np.array([freq, weights, surplus]), groups, len(sizes))
    units, weight_sums, surplus_sums = by_domain

    domain_mean = np.divide(surplus_sums, weight_sums, np.zeros(len(sizes)), where=weight_sums > 0)
    overall_mean = surplus.sum() / weights.sum()
    is_census = (units == sizes) & (domain_mean < _UNIT_WEIGHT)
    return units, np.where(is_census, 0, (units * domain_mean + overall_mean) / (units + 1))
