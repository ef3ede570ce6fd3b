"""The Rao-Scott test of a two-way table, as a report gives it."""

from __future__ import annotations

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.design.base import Design, sample_of, with_columns
from surveymodels.errors import (
    DataWarning,
    MissingDataWarning,
    SurveyError,
    VarianceWarning,
    ignoring,
    warn,
)
from surveymodels.inference.goodness import GoodnessOfFit
from surveymodels.inference.sparse_tables import warn_if_sparse
from surveymodels.models.loglinear.model import independence_test
from surveymodels.tables.cells import as_column

_ZERO_DESIGN_EFFECT = 1e-12  # up to this, the cells' variance is rounding error, as in a census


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

    return test, warn_if_sparse(sample, rows, columns)


def f_statistic(test: GoodnessOfFit) -> float:
    """Return the F of Rao and Scott's second-order correction to Pearson's statistic.

    See "Models", docs/formulas.md.
    """
    return test.pearson / (test.design_effect * test.df)
