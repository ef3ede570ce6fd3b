"""Whether a two-way table is full enough for the Rao-Scott test."""

from __future__ import annotations

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.linalg.matrices import group_totals

# Cochran's rule: every cell expects 1 unit, and at most a fifth of them expect under 5.
_LEAST_EXPECTED = 1
_SMALL_EXPECTED = 5
_MOST_SMALL_SHARE = 0.2


def cell_codes(rows: Labels, columns: Labels) -> np.ndarray:
    """Return each unit's cell, numbered row by row; -1 where either class is missing."""
    is_known = (rows.codes >= 0) & (columns.codes >= 0)
    return np.where(is_known, rows.codes * columns.size + columns.codes, -1)


def cell_counts(sample: Sample, rows: Labels, columns: Labels) -> np.ndarray:
    """Return the number of sampled units in each cell, as rows by columns."""
    counts = group_totals(sample.freq[None], cell_codes(rows, columns), rows.size * columns.size)
    return counts.round().astype(int).reshape(rows.size, columns.size)


def _signs_of_sparseness(sample: Sample, rows: Labels, columns: Labels) -> list[str]:
    """Return the reasons why the table is too sparse for the test: too few units, or PSUs.

    See "Two-way tables", docs/tables.md.
    """
    reasons = []
    counts = cell_counts(sample, rows, columns)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    is_small = expected < _SMALL_EXPECTED
    if expected.min() < _LEAST_EXPECTED or is_small.mean() > _MOST_SMALL_SHARE:
        reasons.append(
            f"{is_small.sum():,} of {expected.size:,} cells expect under {_SMALL_EXPECTED} "
            f"sampled units (the least {expected.min():.2g})"
        )

    table_df = (rows.size - 1) * (columns.size - 1)
    if table_df > sample.df:
        reasons.append(f"it has {table_df:,} degrees of freedom and the design {sample.df:,}")

    for classes in (rows, columns):
        has_no_df = DomainRows.of(classes.codes, classes.size, 1).degrees(sample) < 1
        if has_no_df.any():
            named = listing(classes.levels[has_no_df])
            reasons.append(f"there are no degrees of freedom within {named}")
    return reasons


def warn_if_sparse(sample: Sample, rows: Labels, columns: Labels) -> list[str]:
    """Warn if the table is too sparse, and return what was said.

    ``rows`` and ``columns`` must be missing for the same units.
    """
    reasons = _signs_of_sparseness(sample, rows, columns)
    if not reasons:
        return []
    message = (
        f"The table of {rows.name!r} by {columns.name!r} is too sparse for the Rao-Scott test: "
        f"{'; '.join(reasons)}. Merge rare classes."
    )
    warn(message, VarianceWarning)
    return [message]
