"""Making the totals of areas add to totals at a higher level.

See "Benchmarked totals", docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.labels import Labels
from surveymodels.design.variance.extra_variance import ModelVariance
from surveymodels.design.variance.sources import BenchmarkShift
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.algebra.alignment import align
from surveymodels.estimation.algebra.other_samples import on_one_sample
from surveymodels.estimation.records.definition import Operation, nodes_of
from surveymodels.estimation.records.notes import Note
from surveymodels.estimation.records.record import Record
from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.matrices import (
    Matrix,
    dense,
    diagonal,
    group_totals,
    indicator,
    scale_rows,
)

_MAX_RAKING_CYCLES = 1000  # after which the targets and the areas' sizes count as incompatible
_CONVERGED = 1e-12  # the largest gap to a target, relative to the largest sum
_RANK_TOLERANCE = 1e-10  # where areas keep their sums, some targets follow from the others
_SAME_SUM_RTOL = 1e-9  # targets and areas whose sums differ by more do so not by rounding
_NO_ERROR = 1e-10  # a standard error under this share of its total is zero but for rounding

_NOT_MET = Note("the benchmark is not met", from_any_source=True)


class Room(NamedTuple):
    """How far each total can be moved."""

    known: np.ndarray  # the part that stays: what was observed, or all of an exact total
    floor: np.ndarray
    ceiling: np.ndarray

    @property
    def is_exact(self) -> np.ndarray:
        return self.floor == self.ceiling


class Benchmarking:
    """Ratio benchmarking, as a function of the areas' totals followed by the targets.

    Each total moves in proportion to the size of its unknown part, toward the target that
    ``target_codes`` gives it, and stops at its ceiling. With ``area_codes``, the totals are raked
    so that the classes of each area also keep their sum.
    """

    def __init__(
        self, target_codes: np.ndarray, n_targets: int, area_codes: np.ndarray | None, room: Room
    ) -> None:
        self._adding = sparse.csr_array(indicator(target_codes, n_targets).T)  # targets by totals
        self._target_codes = target_codes
        self._area_codes = area_codes
        self._room = room
        # Where an area keeps its sum, the other classes' floors keep each one under its ceiling.
        has_ceiling = ~room.is_exact & (area_codes is None)
        self._ceiling = np.where(has_ceiling, room.ceiling, np.inf)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the adjusted totals, with a row for each row of totals and targets."""
        n_totals = len(self._target_codes)
        return np.array([self._adjusted(row[:n_totals], row[n_totals:]) for row in values])

    def _movable(self, totals: np.ndarray) -> np.ndarray:
        return np.where(self._room.is_exact, 0, np.abs(totals - self._room.known))

    def _adjusted(self, unadjusted: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the totals after closing, in turn, their gaps to the targets and in the areas."""
        areas = self._area_codes
        codes = self._target_codes
        tolerance = _CONVERGED * np.fmax.reduce(np.abs(targets) + self._adding @ np.abs(unadjusted))
        totals = unadjusted
        for _ in range(_MAX_RAKING_CYCLES):
            target_gaps = (targets - self._adding @ totals)[codes]
            is_full = (totals >= self._ceiling) & (target_gaps > 0)
            shares = _shares(np.where(is_full, 0, self._movable(totals)), codes)
            totals = np.minimum(totals + shares * target_gaps, self._ceiling)
            if not (np.abs(target_gaps[shares > 0]) > tolerance).any():  # NaN stops it too
                return totals
            if areas is not None:
                area_gaps = np.bincount(areas, unadjusted - totals)[areas]
                totals = totals + _shares(self._movable(totals), areas) * area_gaps
        raise SurveyError(
            "The benchmarks cannot be met while each area keeps its size. Check them."
        )

    def slopes(self, values: np.ndarray) -> tuple[Matrix, Matrix]:
        """Return the two Jacobians of the adjusted totals, at one vector of totals and targets.

        The first is in the unadjusted totals, with each target's multiplier held fixed. The second,
        totals by targets, is in the gaps that such a change leaves to the targets.
        """
        n_totals = len(self._target_codes)
        adjusted = self(values[None])[0]
        is_free = adjusted < self._ceiling
        size = self._movable(adjusted) * is_free
        before = values[:n_totals] - self._room.known
        after = (adjusted - self._room.known) * is_free
        in_totals = diagonal(np.divide(after, before, np.ones(n_totals), where=before != 0))
        in_multipliers = scale_rows(self._adding.T, size)

        areas = self._area_codes
        if areas is not None:
            # A change in an area's sum is taken back from its classes, in proportion to their size.
            membership = indicator(areas, areas.max() + 1)
            sharing = scale_rows(membership, _shares(size, areas)) @ membership.T
            in_multipliers = in_multipliers - sharing @ in_multipliers
            in_totals = in_totals + sharing @ (diagonal(np.ones(n_totals)) - in_totals)

        inverse = generalized_inverse(dense(self._adding @ in_multipliers), _RANK_TOLERANCE)
        return in_totals, in_multipliers @ sparse.csr_array(inverse)

    def statistic(self, unadjusted: Statistic, targets: Statistic) -> Statistic:
        """Return the adjusted totals, with the errors of both the areas and the targets."""
        values = np.hstack([unadjusted.values, targets.values])
        in_totals, in_gaps = self.slopes(values[0])
        gaps = targets - unadjusted.mapped(Transformation(self._adding @ in_totals))
        through_gaps = gaps.with_jacobian(np.zeros((1, unadjusted.size)), lambda: in_gaps)
        return unadjusted.with_jacobian(self(values), lambda: in_totals) + through_gaps


def _shares(sizes: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return each size over the sum of those with its code; 0 if they are all 0."""
    sums = np.bincount(codes, sizes)[codes]
    return sizes / np.where(sums == 0, 1, sums)


def check_totals(record: Record) -> None:
    """Refuse means and shares. Their multiples pass, since the factors may be the areas' sizes."""
    estimand = record.estimand
    is_mean = estimand.size_power == 0 and not estimand.is_total
    if not (is_mean or np.isfinite(estimand.wholes).any()):
        return
    operations = {
        node.name for node in nodes_of(estimand.definition) if isinstance(node, Operation)
    }
    if operations & {"per_unit", "proportions"}:
        raise SurveyError("benchmark is for totals. Call it before per_unit() or proportions().")
    raise SurveyError(
        "benchmark is for totals. Multiply means or rates by the areas' sizes first, as in "
        "(means * sizes).benchmark(total) / sizes."
    )


def benchmarked(areas: Record, targets: Record) -> Record:
    """Return the areas' totals, adjusted so that they add to the targets."""
    entries, _, target_codes = align(areas.entries, targets.entries)
    unused_targets = np.setdiff1d(np.arange(targets.size), target_codes)
    if len(entries.index) != areas.size or (target_codes < 0).any() or unused_targets.size:
        raise SurveyError(
            f"The benchmarks ({listing(targets.entries.index)}) must cover these estimates "
            "exactly. Give one for each higher-level entry, and put that level in domain= too."
        )

    area_codes = None
    regions = None
    if entries.classes and areas.support.sizes is not None:
        domains = entries.groups(entries.domain_levels).codes
        regions = _regions_that_keep_sums(areas.values, targets.values, target_codes, domains)
        area_codes = None if regions is None else domains
    room = _room(areas)
    benchmarking = Benchmarking(target_codes, targets.size, area_codes, room)
    attainable = _attainable(targets.values, target_codes, regions, room)

    values = np.r_[areas.values, attainable]
    rule = areas.interval
    if rule.is_prediction and targets.se.any():
        # A predictor's mean squared error grows by the square of any shift away from it. That
        # needs no covariance with the targets, so they may be of any sample.
        record = areas
        adjusted = benchmarking(values[None])[0]
        shift = ModelVariance(sparse.csr_array((adjusted - areas.values)[:, None]))
        source = BenchmarkShift(areas.sample.origin)
        statistic = areas.statistic.shifted_to(adjusted).with_extras({source: shift})
    else:
        record, joint_targets = on_one_sample([areas, targets])
        moved_targets = joint_targets.statistic.shifted_to(attainable)
        statistic = benchmarking.statistic(record.statistic, moved_targets)

    if rule.anticipated is not None and not rule.is_prediction:
        in_totals, _ = benchmarking.slopes(values)
        anticipated = rule.anticipated.moving(rule.anticipated.expected, in_totals)
        rule = replace(rule, anticipated=anticipated)

    support = replace(record.support, simple_variance=None)
    record = replace(record, statistic=statistic, support=support, interval=rule)
    operands = areas.estimand.definition, targets.estimand.definition
    record = record.defined_as(Operation("benchmark", operands))
    return _noting_unmet(record, targets, target_codes)


def _room(areas: Record) -> Room:
    """Return what is known of the totals. Only a prediction holds observed outcomes as they are."""
    rule = areas.interval
    values = areas.values
    known = np.zeros(areas.size) if rule.observed is None else rule.observed
    floor = np.full(areas.size, -np.inf)
    ceiling = np.full(areas.size, np.inf)
    bounds = rule.bounds
    if bounds is None and rule.predictive is not None and rule.predictive.link != "identity":
        bounds = rule.predictive.bounds
    if rule.is_prediction and bounds is not None:
        floor = bounds.floor
        ceiling = bounds.ceiling
    is_exact = _is_exact(areas)
    return Room(*(np.where(is_exact, values, limit) for limit in (known, floor, ceiling)))


def _is_exact(areas: Record) -> np.ndarray:
    """Mark the totals with no error, unless that is for want of degrees of freedom."""
    se = areas.se
    if areas.interval.anticipated is not None:
        se = areas.interval.anticipated.raised_se(se, areas.between_variances)
    has_no_error = se <= _NO_ERROR * np.abs(areas.values)
    if not has_no_error.any():  # spares computing the degrees of freedom
        return has_no_error
    rows = areas.support.rows
    unsampled = group_totals(1 - areas.sample.sampled_fraction[None], rows.cells, rows.n_cells)[0]
    is_census = rows.entries @ unsampled == 0
    return has_no_error & ((areas.df > 0) | is_census)


def _attainable(
    targets: np.ndarray, target_codes: np.ndarray, regions: np.ndarray | None, room: Room
) -> np.ndarray:
    """Return the nearest targets that the totals have room for. Each region keeps its sum."""
    known, floor, ceiling = (np.bincount(target_codes, limits) for limits in room)
    if regions is None:
        return np.clip(targets, floor, ceiling)
    attainable = np.where(floor == ceiling, floor, np.maximum(targets, floor))
    excess = np.bincount(regions, attainable - targets)[regions]
    return attainable - excess * _shares(np.abs(attainable - known) * (floor < ceiling), regions)


def _noting_unmet(record: Record, targets: Record, target_codes: np.ndarray) -> Record:
    """Warn of the targets that the adjusted totals do not add to, and mark those totals."""
    gaps = np.bincount(target_codes, record.values) - targets.values
    scale = np.fmax.reduce(np.bincount(target_codes, np.abs(record.values)))
    is_unmet = np.abs(gaps) > _SAME_SUM_RTOL * scale
    if not is_unmet.any():
        return record
    which = "" if targets.size == 1 else f" for {listing(targets.entries.index[is_unmet])}"
    message = (
        f"The benchmark{which} cannot be met without changing what is known: an exact total, the "
        "units that were observed, or an area's size. The totals come as near as they can."
    )
    warn(message, DataWarning)
    notes = record.notes.marking(_NOT_MET, is_unmet[target_codes]).remarking(message)
    return record.revised(notes=notes)


def _regions_that_keep_sums(
    totals: np.ndarray, targets: np.ndarray, target_codes: np.ndarray, area_codes: np.ndarray
) -> np.ndarray | None:
    """Return each target's region, if each region has several, which add to what its areas do.

    A region is the areas that share their targets, and is known by the first of those.
    """
    n_targets = len(targets)
    region_of_total = pd.Series(target_codes).groupby(area_codes).transform("min").to_numpy()
    first_totals = Labels(target_codes, pd.RangeIndex(n_targets)).first_rows()
    region_of_target = region_of_total[first_totals]

    targets_in_region = np.bincount(region_of_target, minlength=n_targets)
    if not (targets_in_region[region_of_total] > 1).all():
        return None
    area_sums = np.bincount(region_of_total, totals, n_targets)
    target_sums = np.bincount(region_of_target, targets, n_targets)
    has_same_sums = np.allclose(area_sums, target_sums, rtol=_SAME_SUM_RTOL, atol=0)
    return region_of_target if has_same_sums else None
