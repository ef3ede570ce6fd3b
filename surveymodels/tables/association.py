"""The Rao-Scott test of a two-way table, and whether the table is full enough for it."""

from __future__ import annotations

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import DataWarning, MissingDataWarning, SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.inference.goodness import GoodnessOfFit
from surveymodels.linalg.matrices import group_totals
from surveymodels.models.loglinear.model import independence_test
from surveymodels.tables.cells import as_column, ignoring


def cell_codes(rows: Labels, columns: Labels) -> np.ndarray:
    """Number the cells row by row; -1 where either class is missing."""
    is_known = (rows.codes >= 0) & (columns.codes >= 0)
    return np.where(is_known, rows.codes * columns.size + columns.codes, -1)


def cell_counts(sample: Sample, rows: Labels, columns: Labels) -> np.ndarray:
    """Return the number of sampled units in each cell."""
    found = group_totals(sample.freq[None], cell_codes(rows, columns), rows.size * columns.size)
    return found.round().astype(int).reshape(rows.size, columns.size)


def _sparseness(sample: Sample, rows: Labels, columns: Labels) -> list[str]:
    """Apply Cochran's rule to the sampled units, and ask for enough PSUs."""
    counts = cell_counts(sample, rows, columns)
    found = []
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    if expected.min() < 1 or (expected < 5).mean() > 0.2:
        found.append(
            f"{(expected < 5).sum():,} of {expected.size:,} cells expect under 5 sampled units "
            f"(the least {expected.min():.2g})"
        )
    if (df := (rows.size - 1) * (columns.size - 1)) > sample.df:
        found.append(f"it has {df:,} degrees of freedom and the design {sample.df:,}")
    for labels in (rows, columns):
        lone = DomainRows.of(labels.codes, labels.size, 1).degrees(sample) < 1
        if lone.any():
            found.append(f"there are no degrees of freedom within {listing(labels.levels[lone])}")
    return found


def association(
    design: Design, rows: Labels, columns: Labels
) -> tuple[GoodnessOfFit | None, list[str]]:
    """Test classes that are missing in the same rows; also return, and warn of, any caution."""
    sample = sample_of(design)
    pair = f"{rows.name!r} by {columns.name!r}"
    if min(rows.size, columns.size) < 2:
        return None, [f"There is no test of {pair}, since one of them has a single class."]
    names = str(rows.name), str(columns.name)
    given = {name: as_column(sample, x) for name, x in zip(names, (rows, columns), strict=True)}
    try:
        # A class that some replicate lacks troubles the model's parameters, but not its test.
        with ignoring(MissingDataWarning, DataWarning, VarianceWarning):
            test = independence_test(design._restore_columns(given), *names)
        if not (test.design_effect > 1e-12 and np.isfinite(test.pvalue)):
            raise SurveyError("The design leaves its cells no variance to judge them by.")
    except SurveyError as error:
        message = f"There is no test of {pair}. {error}"
        warn(message, VarianceWarning)
        return None, [message]
    reasons = _sparseness(sample, rows, columns)
    if not reasons:
        return test, []
    message = (
        f"The table of {pair} is too sparse for the Rao-Scott test: {'; '.join(reasons)}. "
        "Merge rare classes."
    )
    warn(message, VarianceWarning)
    return test, [message]


def f_statistic(test: GoodnessOfFit) -> float:
    """Return the F of the second-order correction."""
    return test.pearson / (test.design_effect * test.df)
