"""The Rao-Scott test of a two-way table, and whether the table is full enough for it."""

from __future__ import annotations

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.design.base import Design, sample_of, with_columns
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import DataWarning, MissingDataWarning, SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.inference.goodness import GoodnessOfFit
from surveymodels.linalg.matrices import group_totals
from surveymodels.models.loglinear.model import independence_test
from surveymodels.tables.cells import as_column, ignoring

# Cochran's rule: every cell expects 1 unit, and at most a fifth of them expect under 5.
_LEAST_EXPECTED = 1
_SMALL_EXPECTED = 5
_MOST_SMALL_SHARE = 0.2
_ZERO_DESIGN_EFFECT = 1e-12  # up to this, the cells' variance is rounding error, as in a census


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


def association_test(
    design: Design, rows: Labels, columns: Labels
) -> tuple[GoodnessOfFit | None, list[str]]:
    """Return the Rao-Scott test of independence, or None if there is none, and any cautions.

    ``rows`` and ``columns`` must be missing for the same units. A caution about the data is
    also given as a warning.

    See "Models", docs/formulas.md.
    """
    sample = sample_of(design)
    pair = f"{rows.name!r} by {columns.name!r}"
    if min(rows.size, columns.size) < 2:
        return None, [f"There is no test of {pair}, since one of them has a single class."]

    names = str(rows.name), str(columns.name)
    given = {names[0]: as_column(sample, rows), names[1]: as_column(sample, columns)}
    try:
        # A class that some replicate lacks troubles the model's parameters, but not its test.
        with ignoring(MissingDataWarning, DataWarning, VarianceWarning):
            test = independence_test(with_columns(design, given), *names)
        if not (test.design_effect > _ZERO_DESIGN_EFFECT and np.isfinite(test.pvalue)):
            raise SurveyError("The design leaves its cells no variance to judge them by.")
    except SurveyError as error:
        message = f"There is no test of {pair}. {error}"
        warn(message, VarianceWarning)
        return None, [message]

    reasons = _signs_of_sparseness(sample, rows, columns)
    if not reasons:
        return test, []
    message = (
        f"The table of {pair} is too sparse for the Rao-Scott test: {'; '.join(reasons)}. "
        "Merge rare classes."
    )
    warn(message, VarianceWarning)
    return test, [message]


def f_statistic(test: GoodnessOfFit) -> float:
    """Return the F of Rao and Scott's second-order correction to Pearson's statistic.

    See "Models", docs/formulas.md.
    """
    return test.pearson / (test.design_effect * test.df)
