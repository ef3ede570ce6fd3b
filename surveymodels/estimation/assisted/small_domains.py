"""What a fitted model expects of the outcomes in each domain, before they are seen."""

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

_SEPARATED = 1e-6  # a fitted probability below this comes from a sampling zero
_UNSEEN = 3.84  # cases that a sample with none cannot rule out at 95%


@dataclass(frozen=True)
class Residuals:
    """The rows that a fit uses: their outcomes and fitted values."""

    sample: Sample
    rows: np.ndarray
    endog: np.ndarray
    fitted: Callable[[], np.ndarray]  # rows by values
    is_share: bool
    parameters: int

    @cached_property
    def _variance_function(self) -> np.ndarray:
        """Fit the squared residuals by ``a + b mu + c mu**2``, with no term negative."""
        mean = self.fitted()[:, 0]
        weights = np.abs(self.sample.weights[self.rows])
        squares = (self.endog - mean) ** 2
        units = self.sample.freq[self.rows].sum()
        columns = np.column_stack([np.ones(len(mean)), mean * (mean.min() >= 0), mean**2])
        level = np.average(squares, weights=weights)
        size = np.abs(columns).mean(axis=0) + 1e-300
        if level <= 1e-20 * size[2]:
            return np.zeros(3)
        fitted = np.full(len(mean), level)
        for _ in range(3):  # a square's own variance goes with the square of its mean
            root = np.sqrt(weights / weights.sum()) / np.maximum(fitted, level / 10)
            terms = optimize.nnls(columns / size * root[:, None] * level, squares * root)[0]
            fitted = columns @ (terms * level / size)
        lost = units / max(units - self.parameters, 1)
        return terms * level / size * lost * level / np.average(fitted, weights=weights)

    def covariance(self, size: np.ndarray, sums: Sums) -> Matrix:
        """Return the covariance of each domain's sum of outcomes, as one block-diagonal matrix."""
        totals = cast(np.ndarray, sums.shares)
        products = sums.products
        if not self.is_share:
            squares = cast(np.ndarray, products)[:, 0, 0]
            moments = np.column_stack([size, np.maximum(totals[:, 0], 0), np.maximum(squares, 0)])
            return diagonal(moments @ self._variance_function)
        if products is None:  # too many classes for blocks; the binomial bound stands in
            return diagonal((totals * (1 - totals / np.maximum(size, 1e-300)[:, None])).ravel())
        return block_diagonal(totals[:, :, None] * np.eye(totals.shape[1]) - products)

    def unseen_shares(
        self, totals: np.ndarray, size: np.ndarray, possible: np.ndarray
    ) -> np.ndarray:
        """Return the share that the sample leaves open where the model fits a class as zero."""
        if not self.is_share:
            return np.zeros(totals.shape)
        is_zero = _is_separated(totals / size[:, None])
        if not is_zero.any():
            return np.zeros(totals.shape)
        at_zero = _is_separated(self.fitted())
        weights = np.abs(self.sample.weights[self.rows])
        freq = self.sample.freq[self.rows]
        effective = (weights @ at_zero) ** 2 / np.maximum((weights**2 / freq) @ at_zero, 1e-300)
        # Several domains may each have a sampling zero of their own, on a part of those rows.
        part = size[:, None] / np.maximum(size @ is_zero, 1e-300)
        return is_zero * possible * _UNSEEN / (effective * part + _UNSEEN)

    def sampling_zeros(
        self, totals: np.ndarray, size: np.ndarray, possible: np.ndarray
    ) -> AnticipatedVariance | None:
        """Return a variance that gives any sampling zeros the score limit of a binomial."""
        unseen = self.unseen_shares(totals, size, possible)
        if not unseen.any():
            return None
        covariance = _moved_from_others(
            totals, size, unseen * size[:, None] ** 2 * unseen / _UNSEEN
        )
        domain = np.arange(totals.size) // totals.shape[1]
        cells = DomainCells(totals.ravel(), covariance, domain, np.zeros(totals.size))
        return AnticipatedVariance.of(cells)

    def anticipate(
        self,
        rows: DomainRows,
        size: np.ndarray,
        sums: Sums,
        se: np.ndarray,
        possible: np.ndarray,
    ) -> AnticipatedVariance:
        """Return the model's variance of GREG totals: ``(w - 1)`` times that of the outcomes."""
        sample = self.sample
        expected = cast(np.ndarray, sums.shares)
        domain = np.arange(expected.size) // expected.shape[1]
        groups = rows.cells[self.rows]
        outcomes = self.covariance(size, sums)
        unseen = self.unseen_shares(expected, size, possible) / 2
        if unseen.any():
            outcomes = outcomes + _moved_from_others(
                expected, size, size[:, None] * unseen * (1 - unseen)
            )
            moved = size[:, None] * unseen * np.where(expected < size[:, None] / 2, 1, -1)
            others = expected / size[:, None] * moved.sum(axis=1, keepdims=True)
            expected = expected + moved - others * (expected.shape[1] > 1)
        units, surplus = _mean_surplus(sample, self.rows, groups, size)
        # A domain with no sample counts as having its expected number, but under one.
        drawn = np.maximum(units, np.minimum(size / (surplus + 1), 0.5))[domain]
        cases = drawn * outcomes.diagonal() / size[domain] if self.is_share else drawn / 2
        covariance = scale_rows(outcomes, surplus[domain])
        effects = _design_effects(se, covariance, cases, expected.shape, sample.df)
        if not self.is_share:
            # With no sample, the error is at most that of residuals that are all alike.
            effects = np.where(
                units == 0, np.minimum(effects, size / np.maximum(surplus, 1e-300)), effects
            )
        inflation = diagonal(np.sqrt(effects))
        by_psus = np.where(drawn < 1, np.inf, psu_evidence(rows.own_degrees(sample), sample.df))
        evidence = np.minimum(cases, np.maximum(by_psus, 0.5))
        clustered = inflation @ covariance @ inflation
        cells = DomainCells(expected.ravel(), clustered, domain, evidence, covariance)
        return AnticipatedVariance.of(cells)


def _is_separated(shares: np.ndarray) -> np.ndarray:
    """Mark the shares at 0, and at 1 if the other class has no column of its own."""
    return (np.abs(shares) < _SEPARATED) | (
        np.abs(1 - shares) < _SEPARATED * (shares.shape[1] == 1)
    )


def _moved_from_others(totals: np.ndarray, size: np.ndarray, variances: np.ndarray) -> Matrix:
    """Return the covariance when each class gains with this variance at the others' cost."""
    width = totals.shape[1]
    moves = np.eye(width) - (totals / np.maximum(size, 1e-300)[:, None])[:, None] * (width > 1)
    return block_diagonal(np.einsum("dj,dja,djb->dab", variances, moves, moves))


def _design_effects(
    se: np.ndarray, covariance: Matrix, cases: np.ndarray, shape: tuple[int, ...], df: float
) -> np.ndarray:
    """Return one for each class over all domains, since a single cell's cannot be trusted."""
    anticipated = covariance.diagonal().reshape(shape).sum(axis=0)
    found = np.nansum(se.reshape(shape) ** 2, axis=0) / np.where(
        anticipated > 0, anticipated, np.nan
    )
    # An effect under 1, as from strata or calibration, is believed only at its upper limit.
    evidence = np.maximum(np.minimum(cases.reshape(shape).sum(axis=0), df), 1)
    upper = found * evidence / special.chdtri(evidence, 0.975)
    is_known = (found < 1e-12) & (cases.reshape(shape).sum(axis=0) > 4)
    is_thin = (cases.reshape(shape).sum(axis=0) < 10) & ~is_known
    effects = np.fmax(found, np.where(is_thin, 1, np.fmin(upper, 1)))
    return np.tile(np.nan_to_num(effects, nan=1), shape[0])


def _mean_surplus(
    sample: Sample, rows: np.ndarray, groups: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each domain's sampled units, and its population mean of ``w - 1``.

    The whole sample's mean counts as one more unit, and stands in where there is none.
    """
    weights = np.abs(sample.weights[rows])
    freq = sample.freq[rows]
    weights = weights * np.abs(sample.weights).sum() / weights[groups >= 0].sum()  # as carried
    products = weights * np.maximum(weights / freq - 1, 0)
    units, total, surplus = group_totals(np.array([freq, weights, products]), groups, len(size))
    own = np.divide(surplus, total, np.zeros(len(size)), where=total > 0)
    is_census = (units == size) & (own < 1e-9)
    overall = products.sum() / weights.sum()
    return units, np.where(is_census, 0, (units * own + overall) / (units + 1))
