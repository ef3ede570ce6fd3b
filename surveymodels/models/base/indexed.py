"""What the built-in models with linear predictors share."""

from __future__ import annotations

from typing import Any

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.fitting.indexed.categorical import ClassModel
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.likelihood import IndexLikelihood
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.models.base.frame import ModelFrame
from surveymodels.models.base.specification import Specification


def collapse_to_patterns(
    likelihood: IndexLikelihood, frame: ModelFrame, outcome: Labels
) -> tuple[IndexLikelihood, np.ndarray | None]:
    """Fit on distinct patterns if every covariate is categorical; return each row's pattern."""
    patterns = frame.encoded.patterns(outcome) if frame.areas is None else None
    if patterns is None or 2 * patterns.size > likelihood.n_rows:
        return likelihood, None
    return likelihood.take(patterns.first_rows()), patterns.codes


def specify_classes(
    predictors: LinearPredictors, kernel: ClassModel, frame: ModelFrame, **described: Any
) -> Specification:
    """Return the specification of a model whose kernel gives the probability of each class."""
    classes = frame.outcome.classes()
    predictors = predictors.recentred(frame.x)
    likelihood = IndexLikelihood(predictors, kernel, frame.x, classes.codes)
    equation, patterns = collapse_to_patterns(likelihood, frame, classes)
    return Specification(
        frame=frame,
        equation=equation,
        patterns=patterns,
        build_mean=lambda: IndexFunction(predictors, kernel),
        **described,
    )


def class_places(columns: list[np.ndarray], width: int) -> np.ndarray:
    """Number the parameters class by class, given the columns that each class has."""
    present = np.zeros((len(columns), width), dtype=bool)
    for row, chosen in zip(present, columns, strict=True):
        row[chosen] = True
    return np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)
