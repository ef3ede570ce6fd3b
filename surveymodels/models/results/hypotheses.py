"""Linear hypotheses about coefficients."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.hypothesis_names import Names, spellings_of
from surveymodels.data.hypothesis_text import (
    by_position,
    numeric_constraints,
    read_constraints,
    texts_in,
)
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.models.results.coefficients import Coefficients
from surveymodels.models.specification.parameters import INTERCEPT, Parameters

Hypothesis: TypeAlias = (
    str | Sequence[str] | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]
)


class Restrictions(NamedTuple):
    """The hypothesis that ``matrix @ params`` equals ``null``, with that product's estimate."""

    matrix: np.ndarray
    null: np.ndarray
    estimate: np.ndarray
    cov: np.ndarray

    @property
    def difference(self) -> np.ndarray:
        return self.estimate - self.null


def read_hypothesis(
    coefficients: Coefficients, hypothesis: Hypothesis, cov: ArrayLike | None
) -> Restrictions:
    """Read a hypothesis as statsmodels writes it; ``cov`` may replace the coefficients' own."""
    parameters = coefficients.parameters
    names = parameters.names
    matrix, null = _constraints(hypothesis, parameters)

    is_used = matrix.any(axis=0)
    untestable = np.flatnonzero(is_used & coefficients.inestimable)
    if untestable.size:
        listed = listing(names[position] for position in untestable)
        raise SurveyError(f"{listed} has no finite estimate to test. Merge sparse levels.")

    # The others may be NaN, which a zero would not cancel.
    used = matrix[:, is_used]
    whole_cov = coefficients.cov if cov is None else np.asarray(cov)
    used_cov = whole_cov[np.ix_(is_used, is_used)]
    return Restrictions(matrix, null, used @ coefficients.values[is_used], used @ used_cov @ used.T)


def _constraints(hypothesis: Hypothesis, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return R and q of ``R params = q``."""
    texts = texts_in(hypothesis)
    if texts is not None:
        return read_constraints(texts, _names_of(parameters), len(parameters.index))
    if isinstance(hypothesis, Mapping):
        values = by_position(dict(hypothesis.items()), _names_of(parameters))
        return numeric_constraints(values, parameters.names)
    return numeric_constraints(hypothesis, parameters.names)


def _names_of(parameters: Parameters) -> Names:
    """Return each way in which a parameter is printed, with its position."""
    other_spellings = []
    for position, label in enumerate(parameters.index.tolist()):
        if isinstance(label, tuple):
            as_in_statsmodels = f"y{label[0]}_{label[1]}"
            for spelling in [*spellings_of(label), as_in_statsmodels]:
                other_spellings.append((spelling, position))
    printed = [(name, position) for position, name in enumerate(parameters.names)]
    return Names(printed, other_spellings, parameters.fixed)


def term_tests(
    parameters: Parameters, test: Callable[[np.ndarray], ContrastResults], skip_single: bool
) -> pd.DataFrame:
    """Apply a joint test to the parameters of each term, but not to several intercepts."""
    identity = np.eye(len(parameters.index))
    rows = {}
    for name, positions in parameters.terms.items():
        is_joint = len(positions) > 1 and name != INTERCEPT
        is_single = len(positions) == 1 and not skip_single
        if not (is_joint or is_single):
            continue
        try:
            wald = test(identity[positions])
            rows[name] = [wald.statistic, float(wald.pvalue), wald.df_num, wald.df_denom]
        except SurveyError as error:
            warn(f"The term {name!r} is not tested. {error}", VarianceWarning)
            rows[name] = [np.nan, np.nan, len(positions), np.nan]
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    return pd.DataFrame(list(rows.values()), list(rows), columns)
