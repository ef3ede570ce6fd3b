"""Cautions for a step whose cells lie in one PSU each, and so lose their variance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.design.samples.lone_psus import MATERIAL_SHARE, lies_in_one_psu
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.linalg.matrices import group_totals


def warn_of_lone_cells(weighted: Sample, classes: Sequence[Labels]) -> None:
    """Warn if cells that lie in one PSU each hold much of the weight after a step.

    With its total fixed, such a cell has a residual of zero, and so adds nothing to any variance.
    """
    for cells in classes:
        is_lone = lies_in_one_psu(weighted, cells)
        if not is_lone.any():
            continue
        share = _share_of_weight(weighted, cells, is_lone)
        if share > MATERIAL_SHARE:
            warn(
                f"The cells {listing(cells.levels[is_lone])} of {listing(cells.levels.names)} lie "
                f"in one PSU each and hold {share:.0%} of the weight. Their variance is left out, "
                "so standard errors are too small. Merge them with other cells.",
                VarianceWarning,
            )
            return


def warn_of_lone_respondents(sample: Sample, adjusted: Sample, classes: Sequence[Labels]) -> None:
    """Warn if the respondents of one PSU stand for those of others, in much of the weight."""
    for cells in classes:
        is_lone = lies_in_one_psu(adjusted, cells)
        if not is_lone.any():
            continue
        is_lone &= ~lies_in_one_psu(sample, cells)  # adjusting within a PSU takes nothing away
        share = _share_of_weight(adjusted, cells, is_lone)
        if share > MATERIAL_SHARE:
            warn(
                f"The respondents in {listing(cells.levels[is_lone])} of "
                f"{listing(cells.levels.names)} lie in one PSU each and stand for {share:.0%} of "
                "the weight. The variance of their mean is left out, so standard errors are too "
                "small. Merge those classes with others.",
                VarianceWarning,
            )
            return


def _share_of_weight(sample: Sample, cells: Labels, is_counted: np.ndarray) -> float:
    weights = np.abs(sample.weights)
    cell_weights = group_totals(weights[None], cells.codes, cells.size)[0]
    return float(cell_weights[is_counted].sum() / weights.sum())
