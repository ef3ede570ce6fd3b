"""Making the totals of areas add to totals at a higher level.

See "Benchmarked totals", docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.labels import Labels
from surveymodels.design.variance.extra_variance import ModelVariance
from surveymodels.design.variance.sources import BenchmarkShift
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.algebra.alignment import align
from surveymodels.estimation.algebra.other_samples import on_one_sample
from surveymodels.estimation.records.definition import Operation
from surveymodels.estimation.records.record import Record
from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.matrices import Matrix, dense, diagonal, indicator, scale_rows

_MAX_RAKING_CYCLES = 1000  # after which the targets and the areas' sizes count as incompatible
_CONVERGED = 1e-12  # the largest gap to a target, relative to the largest target
_RANK_TOLERANCE = 1e-10  # where areas keep their sums, some targets follow from the others
_SAME_SUM_RTOL = 1e-9  # targets and areas whose sums differ by more do so not by rounding


class Benchmarking:
    """Ratio benchmarking, as a function of the areas' totals followed by the targets.

    Each total moves in proportion to its size, toward the target that ``target_codes`` gives it.
    With ``area_codes``, the totals are raked so that the classes of each area also keep their sum.
    """

    def __init__(
        self, target_codes: np.ndarray, n_targets: int, area_codes: np.ndarray | None
    ) -> None:
        self._adding = sparse.csr_array(indicator(target_codes, n_targets).T)  # targets by totals
        self._target_codes = target_codes
        self._area_codes = area_codes

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the adjusted totals, with a row for each row of totals and targets."""
        n_totals = len(self._target_codes)
        return np.array([self._adjusted(row[:n_totals], row[n_totals:]) for row in values])

    def _adjusted(self, unadjusted: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the totals after closing, in turn, their gaps to the targets and in the areas."""
        areas = self._area_codes
        tolerance = _CONVERGED * np.abs(targets).max()
        totals = unadjusted
        for _ in range(_MAX_RAKING_CYCLES):
            target_gaps = targets - self._adding @ totals
            size = np.abs(totals)
            totals = totals + size * (target_gaps / (self._adding @ size))[self._target_codes]
            if areas is None or not np.abs(target_gaps).max() > tolerance:  # NaN stops it too
                return totals

            area_gaps = np.bincount(areas, unadjusted - totals)
            size = np.abs(totals)
            totals = totals + size * (area_gaps / np.bincount(areas, size))[areas]
        raise SurveyError(
            "The benchmarks cannot be met while each area keeps its size. Check them."
        )

    def slopes(self, values: np.ndarray) -> tuple[Matrix, Matrix]:
        """Return the two Jacobians of the adjusted totals, at one vector of totals and targets.

        The first is in the unadjusted totals, with each target's multiplier held fixed. The second,
        totals by targets, is in the gaps that such a change leaves to the targets.
        """
        unadjusted = values[: len(self._target_codes)]
        adjusted = self(values[None])[0]
        size = np.abs(adjusted)
        n_totals = len(unadjusted)
        in_totals = diagonal(
            np.divide(adjusted, unadjusted, np.ones(n_totals), where=unadjusted != 0)
        )
        in_multipliers = scale_rows(self._adding.T, size)

        areas = self._area_codes
        if areas is not None:
            # A change in an area's sum is taken back from its classes, in proportion to their size.
            membership = indicator(areas, areas.max() + 1)
            share_of_area = size / np.bincount(areas, size)[areas]
            sharing = scale_rows(membership, share_of_area) @ membership.T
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


def benchmarked(areas: Record, targets: Record) -> Record:
    """Return the areas' totals, adjusted so that they add to the targets."""
    entries, _, target_codes = align(areas.entries, targets.entries)
    unused_targets = np.setdiff1d(np.arange(targets.size), target_codes)
    if len(entries.index) != areas.size or (target_codes < 0).any() or unused_targets.size:
        raise SurveyError(
            f"The benchmarks ({listing(targets.entries.index)}) must cover these estimates "
            "exactly. Give one for each higher-level entry, and put that level in domain= too."
        )
    joint_areas, joint_targets = on_one_sample([areas, targets])

    area_codes = None
    if entries.classes and areas.support.sizes is not None:
        domains = entries.groups(entries.domain_levels).codes
        if _can_keep_sums(areas.values, joint_targets.values, target_codes, domains):
            area_codes = domains
    benchmarking = Benchmarking(target_codes, targets.size, area_codes)

    values = np.r_[areas.values, joint_targets.values]
    rule = areas.interval
    if rule.is_prediction and targets.se.any():
        # A predictor's mean squared error grows by the square of any shift away from it.
        adjusted = benchmarking(values[None])[0]
        shift = ModelVariance(sparse.csr_array((adjusted - areas.values)[:, None]))
        source = BenchmarkShift(areas.sample.origin)
        statistic = joint_areas.statistic.shifted_to(adjusted).with_extras({source: shift})
    else:
        statistic = benchmarking.statistic(joint_areas.statistic, joint_targets.statistic)

    if rule.anticipated is not None and not rule.is_prediction:
        in_totals, _ = benchmarking.slopes(values)
        anticipated = rule.anticipated.moving(rule.anticipated.expected, in_totals)
        rule = replace(rule, anticipated=anticipated)
    if rule.bounds is not None:  # a total may have been moved below its sample's count
        floor = np.clip(statistic.estimate, 0, rule.bounds.floor)
        rule = replace(rule, bounds=replace(rule.bounds, floor=floor))

    support = replace(joint_areas.support, simple_variance=None)
    record = replace(joint_areas, statistic=statistic, support=support, interval=rule)
    operands = areas.estimand.definition, targets.estimand.definition
    return record.defined_as(Operation("benchmark", operands))


def _can_keep_sums(
    totals: np.ndarray, targets: np.ndarray, target_codes: np.ndarray, area_codes: np.ndarray
) -> bool:
    """Tell whether each region has several targets, which add to what its areas add to.

    A region is the areas that share their targets, and is known by the first of those.
    """
    n_targets = len(targets)
    region_of_total = pd.Series(target_codes).groupby(area_codes).transform("min").to_numpy()
    first_totals = Labels(target_codes, pd.RangeIndex(n_targets)).first_rows()
    region_of_target = region_of_total[first_totals]

    targets_in_region = np.bincount(region_of_target, minlength=n_targets)
    if not (targets_in_region[region_of_total] > 1).all():
        return False
    area_sums = np.bincount(region_of_total, totals, n_targets)
    target_sums = np.bincount(region_of_target, targets, n_targets)
    return bool(np.allclose(area_sums, target_sums, rtol=_SAME_SUM_RTOL, atol=0))
