"""What the built-in models with linear predictors share."""

from __future__ import annotations

from typing import Any

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.fitting.indexed.categorical import ClassModel
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.likelihood import IndexLikelihood
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.models.specification.frame import ModelFrame
from surveymodels.models.specification.specification import Specification

_LEAST_ROWS_PER_PATTERN = 2  # on average; with fewer, collapsing would save under half the work


def collapse_to_patterns(
    likelihood: IndexLikelihood, frame: ModelFrame, outcome: Labels
) -> tuple[IndexLikelihood, np.ndarray | None]:
    """Return the likelihood of one row for each pattern, and the pattern of each row used.

    A pattern is a distinct combination of the covariates and the outcome. The likelihood is
    returned as it is, with None, if there are area effects, numeric covariates or few repeats.
    """
    if frame.areas is not None:
        return likelihood, None
    patterns = frame.lazy_x.patterns(outcome)
    if patterns is None or _LEAST_ROWS_PER_PATTERN * patterns.size > likelihood.n_rows:
        return likelihood, None
    return likelihood.take(patterns.first_rows()), patterns.codes


def specify_classes(
    predictors: LinearPredictors, kernel: ClassModel, frame: ModelFrame, **other_fields: Any
) -> Specification:
    """Return the specification of a model whose kernel gives the probability of each class.

    See "Linear predictors", docs/formulas.md.
    """
    classes = frame.outcome.classes()
    predictors = predictors.recentred(frame.x)
    likelihood = IndexLikelihood(predictors, kernel, frame.x, classes.codes)
    equation, patterns = collapse_to_patterns(likelihood, frame, classes)
    return Specification(
        frame=frame,
        equation=equation,
        patterns=patterns,
        build_mean=lambda: IndexFunction(predictors, kernel),
        **other_fields,
    )


def class_places(columns: list[np.ndarray], width: int) -> np.ndarray:
    """Return the position of each coefficient among the parameters, (classes, ``width``).

    ``columns`` lists the columns of the model matrix that each class has. The parameters are
    numbered class by class, and the position is -1 where a class lacks the column.
    """
    has_column = np.zeros((len(columns), width), dtype=bool)
    for row, class_columns in enumerate(columns):
        has_column[row, class_columns] = True
    positions = np.cumsum(has_column).reshape(has_column.shape) - 1
    return np.where(has_column, positions, -1)
