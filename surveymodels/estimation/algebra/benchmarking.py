"""Making the totals of areas add to totals at a higher level."""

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
from surveymodels.estimation.algebra.other_samples import on_one_engine
from surveymodels.estimation.records.definition import Operation
from surveymodels.estimation.records.record import Record
from surveymodels.linalg.matrices import (
    Matrix,
    dense,
    diagonal,
    indicator,
    scale_rows,
    symmetric_solver,
)


class Benchmarking:
    """A function of the areas' totals and then the targets, for one row of values or many.

    Each area moves in proportion to its size. With ``domain``, the classes of each area are
    raked so that they also keep their sum.
    """

    def __init__(self, target: np.ndarray, count: int, domain: np.ndarray | None) -> None:
        self._adding = sparse.csr_array(indicator(target, count).T)
        self._target = target
        self._domain = domain

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.array([self._adjusted(*np.split(row, [len(self._target)])) for row in values])

    def _adjusted(self, own: np.ndarray, targets: np.ndarray) -> np.ndarray:
        found = own
        domain = self._domain
        for _ in range(1000):
            gaps = targets - self._adding @ found
            size = np.abs(found)
            found = found + size * (gaps / (self._adding @ size))[self._target]
            if domain is None or not np.abs(gaps).max() > 1e-12 * np.abs(targets).max():
                return found
            gaps = np.bincount(domain, own - found)
            size = np.abs(found)
            found = found + size * (gaps / np.bincount(domain, size))[domain]
        raise SurveyError(
            "The benchmarks cannot be met while each area keeps its size. Check them."
        )

    def slopes(self, values: np.ndarray) -> tuple[Matrix, Matrix]:
        """Return the slopes in the areas' totals at fixed multipliers, and in the gaps left."""
        own = values[: len(self._target)]
        adding = self._adding
        found = self(values[None])[0]
        size = np.abs(found)
        identity = diagonal(np.ones(len(own)))
        factors = diagonal(np.divide(found, own, np.ones(len(own)), where=own != 0))
        # The change that each target's multiplier makes, within what each area's sum allows.
        moves = scale_rows(adding.T, size)
        direct = factors
        if self._domain is not None:
            members = indicator(self._domain, self._domain.max() + 1)
            share = (
                scale_rows(members, size / np.bincount(self._domain, size)[self._domain])
                @ members.T
            )
            moves = moves - share @ moves
            direct = factors + share @ (identity - factors)
        by_target = moves @ sparse.csr_array(symmetric_solver(dense(adding @ moves), 1e-10))
        return direct, by_target

    def of(self, own: Statistic, targets: Statistic) -> Statistic:
        values = np.hstack([own.values, targets.values])
        direct, by_target = self.slopes(values[0])
        gaps = targets - own.mapped(Transformation(self._adding @ direct))
        closing = gaps.moving(np.zeros((1, own.size)), lambda: by_target)
        return own.moving(self(values), lambda: direct) + closing


def benchmarked(areas: Record, targets: Record) -> Record:
    entries, _, target = align(areas.entries, targets.entries)
    unused = np.setdiff1d(np.arange(targets.statistic.size), target)
    if len(entries.index) != areas.statistic.size or (target < 0).any() or unused.size:
        raise SurveyError(
            f"The benchmarks ({listing(targets.entries.index)}) must cover these estimates "
            "exactly. Give one for each higher-level entry, and put that level in domain= too."
        )
    unadjusted = areas.values
    rule = areas.interval
    domain = None
    if entries.classes and areas.support.sizes is not None:
        domain = entries.groups(entries.domain_levels).codes
    first, second = on_one_engine([areas, targets])
    if domain is not None and not _can_keep_sums(unadjusted, second.values, target, domain):
        domain = None
    function = Benchmarking(target, targets.size, domain)
    both = np.r_[unadjusted, second.values]
    if rule.is_prediction and targets.se.any():
        # A predictor's mean squared error grows by the square of any shift away from it.
        adjusted = function(both[None])[0]
        shift = ModelVariance(sparse.csr_array((adjusted - unadjusted)[:, None]))
        source = BenchmarkShift(areas.sample.origin)
        statistic = first.statistic.moved_to(adjusted).with_extras({source: shift})
    else:
        statistic = function.of(first.statistic, second.statistic)
    if rule.anticipated is not None and not rule.is_prediction:
        anticipated = rule.anticipated.moving(rule.anticipated.expected, function.slopes(both)[0])
        rule = replace(rule, anticipated=anticipated)
    if rule.bounds is not None:
        floor = np.clip(statistic.estimate, 0, rule.bounds.floor)
        rule = replace(rule, bounds=replace(rule.bounds, floor=floor))
    support = replace(first.support, simple_variance=None)
    result = replace(first, statistic=statistic, support=support, interval=rule)
    operands = areas.estimand.definition, targets.estimand.definition
    return result.defined_as(Operation("benchmark", operands))


def _can_keep_sums(
    own: np.ndarray, targets: np.ndarray, target: np.ndarray, domain: np.ndarray
) -> bool:
    """Tell whether the targets of each group of areas add to what those areas add to."""
    region = pd.Series(target).groupby(domain).transform("min").to_numpy()
    first = Labels(target, pd.RangeIndex(len(targets))).first_rows()
    wanted = np.bincount(region[first], targets, len(targets))
    has_choice = (np.bincount(region[first], minlength=len(targets))[region] > 1).all()
    return bool(has_choice and np.allclose(np.bincount(region, own, len(targets)), wanted, 1e-9, 0))
