"""What some ``Estimates`` show of their sampling variances: the units and PSUs behind each.

See "Smoothed sampling variances", docs/formulas.md.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.definitions import Constants
from surveymodels.design.samples.psu_counts import count_psus
from surveymodels.design.samples.rowless import RowlessSample
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Transformation
from surveymodels.errors import SurveyError, VarianceWarning, ignoring
from surveymodels.estimation.records.definition import (
    KnownNumbers,
    Operation,
    estimators_of,
    nodes_of,
)
from surveymodels.estimation.records.record import Record
from surveymodels.linalg.matrices import blocks, diagonal, group_totals, indicator
from surveymodels.models.fay_herriot.smoothing import STABLE_DF, Direct

_BLOCK_AREAS = 100  # whose rows are set against all replicates at once
_BIAS_BOUNDS = (0.25, 4.0)  # two equal PSUs give from 1/2 to 2; far more is not to be undone


def is_model_based(record: Record) -> bool:
    """Tell estimates that rest on a model, or on no rows of their own, from direct ones."""
    if record.interval.is_prediction or record.support.rows.n_cells == 1 < record.size:
        return True
    estimators = estimators_of(record.estimand.definition)
    return any(estimator.method == "Hybrid total" for estimator in estimators)


def grows_with_size(record: Record) -> bool:
    """Tell totals, and means times numbers that differ by area, from means."""
    estimand = record.estimand
    if estimand.is_total or estimand.size_power is not None:
        return estimand.is_total or estimand.size_power != 0
    nodes = list(nodes_of(estimand.definition))
    numbers: list[object] = [node.values for node in nodes if isinstance(node, KnownNumbers)]
    numbers += [node.options.get("factors") for node in nodes if isinstance(node, Operation)]
    return any(isinstance(given, Constants) and len(set(given.values)) > 1 for given in numbers)


def whole_of(record: Record) -> float | None:
    """Return 1 for proportions and 100 for percentages; None for other estimates."""
    wholes = record.estimand.wholes
    return float(wholes[0]) if np.ptp(wholes) == 0 else None


def shares_rows(record: Record) -> bool:
    """Tell whether several estimates draw on the same rows, as differences from a mean do."""
    return bool(((record.support.rows.entries != 0).sum(axis=0) > 1).any())


def needs_removed_rows(record: Record) -> bool:
    """Tell whether ``remove_data()`` has taken out some of what the smoothing would read."""
    is_replicated = len(record.statistic.values) > 1
    has_design_df = record.support.rows.extra_df > 0
    return isinstance(record.sample, RowlessSample) and (is_replicated or has_design_df)


def as_given(record: Record, whole: float | None) -> Direct:
    """Return the estimates with the degrees of freedom that they state."""
    rows = record.support.rows
    sample = record.sample
    unsampled = (sample.freq * (1 - sample.sampled_fraction))[None]
    units = record.units()
    return Direct(
        is_rate=whole is not None,
        values=record.values / (whole or 1),
        variances=(record.se / (whole or 1)) ** 2,
        units=units,
        psus=record.df + 1.0,
        df=record.df,
        fpc=rows.entries @ group_totals(unsampled, rows.cells, rows.n_cells)[0] / units,
        bias=np.ones(record.size),
    )


def examined(record: Record, whole: float | None) -> Direct:
    """Return the estimates with each area's own PSUs, and the bias that few of them give."""
    direct = as_given(record, whole)
    rows = record.support.rows
    sample = record.sample
    df = np.minimum(rows.domain_df(sample), np.ceil(direct.units) - 1)
    is_ratio = rows.extra_df == 0  # and so centred at the area's own estimate, as GREG is not
    is_replicated = len(record.statistic.values) > 1
    has_rows = not isinstance(sample, RowlessSample)

    if is_replicated and has_rows:
        psus, bias = _from_replicates(record)
        df = np.minimum(df, psus - 1)  # adjusted replicates have more rank than PSUs
    else:
        counted = count_psus(sample, rows.entries_by_rows(np.arange(len(sample))).T)
        psus = df + 1.0 if counted is None else counted
        sharing = _sharing_of_strata(record, df)
        # PSUs of different strata give no degrees of freedom, but show a variance if those strata
        # have other PSUs too.
        df = df + sharing * np.maximum(psus - 1 - df, 0)
        bias = direct.bias if is_replicated else 1 - sharing / psus
    bias = np.clip(bias, *_BIAS_BOUNDS) if is_ratio else direct.bias
    return replace(direct, psus=psus, df=df, bias=bias)


def _sharing_of_strata(record: Record, df: np.ndarray) -> float:
    """Return 0 if areas are made of whole strata, and up to 1 as they share them with others.

    A shared stratum takes a degree of freedom from the area that it leaves to all areas together.
    """
    together = record.support.rows.mapped(sparse.csr_array(np.ones((1, record.size))))
    joint_df = record.sample.df
    with contextlib.suppress(SurveyError):  # a sample without rows may not know it
        joint_df = together.domain_df(record.sample)[0]
    lost_df = joint_df - df.sum()
    cuts_across_psus = lost_df < 0
    return 1.0 if cuts_across_psus else min(float(lost_df) / max(record.size - 1, 1), 1)


def _from_replicates(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return each area's number of PSUs, and the bias of the replicate variance of its mean."""
    sample = record.sample
    active = np.flatnonzero(sample.weights > 0)
    membership = sparse.csr_array(record.support.rows.entries_by_rows(active))
    psus = np.empty(record.size)
    bias = np.ones(record.size)
    for block in blocks(record.size, _BLOCK_AREAS):
        areas, positions = membership[block].nonzero()
        rows = active[positions]
        pairs = areas.astype(np.int64) * len(rows) + sample.psus(rows)
        _, first, cells = np.unique(pairs, return_index=True, return_inverse=True)
        area_of_cell = areas[first]
        copies = sample.psu_copies(rows[first]) if sample.stages else np.ones(len(first))
        n_areas = block.stop - block.start
        psus[block] = np.bincount(area_of_cell, copies, n_areas)

        has_copies = np.bincount(area_of_cell, copies > 1, n_areas) > 0
        is_thin = (psus[block] <= STABLE_DF) & ~has_copies
        is_used = is_thin[areas]
        if is_used.any():
            used_cells, codes = np.unique(cells[is_used], return_inverse=True)
            thin_bias = _bias_of_means(sample, rows[is_used], codes, area_of_cell[used_cells])
            bias[block.start + np.unique(areas[is_used])] = thin_bias
    return psus, np.nan_to_num(bias, nan=1)


def _bias_of_means(
    sample: Sample, rows: np.ndarray, cells: np.ndarray, area_of_cell: np.ndarray
) -> np.ndarray:
    """Return each area's expected variance estimate over the variance, if its PSUs vary alike.

    A cell is a PSU's part of an area, and has a share s of its weight. The mean has the variance
    ``sum s**2``, and the design expects to find ``sum var(s)``.
    """
    n_cells = len(area_of_cell)
    areas, area_codes = np.unique(area_of_cell, return_inverse=True)
    in_area = indicator(area_codes, len(areas))
    in_cell = sparse.csr_array((np.ones(len(rows)), (rows, cells)), shape=(len(sample), n_cells))
    division = Transformation(diagonal(np.ones(n_cells)), in_area @ in_area.T)
    shares = sample.total(in_cell).mapped(division)
    with ignoring(VarianceWarning):  # a replicate that drops a lone PSU leaves it no share
        found = sample.design_variances(shares, pd.RangeIndex(n_cells))

    fpc = np.ones(n_cells)
    for stage in reversed(sample.stages):  # that of the first stage at which units were drawn
        stage_fpc = 1 - stage.by_row(stage.cluster_fraction)[rows]
        fpc[cells[stage_fpc > 0]] = stage_fpc[stage_fpc > 0]
    return (found @ in_area) / ((fpc * shares.estimate**2) @ in_area)
