"""A binomial outcome that is given as successes and failures."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.formula import syntax
from surveymodels.errors import SurveyError
from surveymodels.models.specification.frame import ModelFrame
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.models.specification.term_columns import numbers_of
from surveymodels.typing import Column


@dataclass(frozen=True, kw_only=True)
class TrialsFrame(ModelFrame):
    """The frame of ``cbind(successes, failures)``: a proportion, with trials as ``var_weights``."""


def has_two_columns(endog: Column) -> bool:
    return np.shape(cast(ArrayLike, endog))[1:] == (2,)


def proportion_and_trials(counts: Column, var_weights: Column) -> tuple[Column, Column]:
    """Turn columns of successes and failures into an outcome and its ``var_weights``."""
    table = pd.DataFrame(counts).astype(np.dtype(float))
    trials = pd.Series(table.to_numpy().sum(axis=1), table.index)
    if var_weights is not None or (table.to_numpy() < 0).any() or (trials == 0).any():
        raise SurveyError(
            "Two columns of endog are successes and failures: none may be negative, every row "
            "needs a trial, and var_weights must be left out."
        )
    name = table.columns[0] or "y"  # an array's first column is labelled 0
    proportion = (table.iloc[:, 0] / trials).rename(name)
    if isinstance(counts, pd.DataFrame):
        return proportion, trials
    return proportion.to_numpy(), trials.to_numpy()


def read_cbind(source: ModelInput, counts: list[str]) -> tuple[ModelInput, np.ndarray]:
    """Return the input with the proportion as its outcome, and the trials of each row.

    ``counts`` is the code of the arguments. A row with no trial has no proportion, and so leaves
    the fit as a missing one does.
    """
    if len(counts) != 2:
        raise SurveyError(f"{source.outcome!r} must be cbind(successes, failures).")
    successes = numbers_of(counts[0], source)
    failures = numbers_of(counts[1], source)
    for code, values in zip(counts, (successes, failures), strict=True):
        remedy = "cbind() takes the counts of successes and of failures, as in cbind(a, n - a)."
        source.table.refuse(values < 0, code, "negative", remedy, values)

    has_trials = successes + failures > 0
    trials = np.where(has_trials, successes + failures, 1)
    table = source.table.with_columns(
        {source.outcome: np.where(has_trials, successes / trials, np.nan)}
    )
    return replace(source, table=table, outcome=syntax.quoted(source.outcome)), trials
