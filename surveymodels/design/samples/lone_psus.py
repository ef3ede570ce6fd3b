"""Which rows, and which groups of rows, lie within a single PSU."""

from __future__ import annotations

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.design.samples.sample import Sample

MATERIAL_SHARE = 0.1  # of a variance; with less left out, a standard error is about 5% too small
TRIAL_ROWS = 4096  # tried first: what several PSUs share among a few rows, they share among all


def single_psus(sample: Sample, rows: np.ndarray) -> np.ndarray:
    """Return some rows' PSUs; -1 for a row that stands for several, or was certain to be drawn."""
    psus = sample.psus(rows)
    for applied in sample.history:
        selection = applied.step.selection
        if selection is not None and selection.clusters is not None:
            is_first_draw = applied.sampled_fraction[rows] == 1  # as in a second phase of a census
            psus = np.where(is_first_draw, psus.max() + 1 + selection.clusters.codes[rows], psus)
    is_certain = sample.sampled_fraction[rows] == 1
    return np.where(is_certain | (sample.psu_copies(rows) > 1), -1, psus)


def lies_in_one_psu(sample: Sample, groups: Labels) -> np.ndarray:
    """Mark the groups whose rows with weight all belong to a single PSU."""

    def used(rows: np.ndarray) -> np.ndarray:
        return rows[(sample.weights[rows] != 0) & (groups.codes[rows] >= 0)]

    spacing = max(len(sample) // TRIAL_ROWS, 1)
    trial_rows = used(np.arange(0, len(sample), spacing))
    is_open = ~_is_spread(sample, groups, trial_rows)
    if not is_open.any():
        return is_open
    rows = used(np.flatnonzero(is_open[groups.codes]))
    has_rows = np.bincount(groups.codes[rows], minlength=groups.size) > 0
    return has_rows & ~_is_spread(sample, groups, rows)


def _is_spread(sample: Sample, groups: Labels, rows: np.ndarray) -> np.ndarray:
    """Mark the groups that these rows show not to lie in a single PSU."""
    if not rows.size:
        return np.zeros(groups.size, dtype=bool)
    psus = single_psus(sample, rows)
    codes = groups.codes[rows]
    some_psu = np.full(groups.size, -1)
    some_psu[codes] = psus
    is_elsewhere = (psus != some_psu[codes]) | (psus < 0)
    return np.bincount(codes, is_elsewhere, groups.size) > 0
