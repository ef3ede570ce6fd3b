"""Goodness of fit of the response model, on the table of covariate patterns by what was seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import combine_codes, position_of
from surveymodels.data.query.conditions import rows_meeting
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.selection.likelihood import ClassLikelihood
from surveymodels.inference.goodness import CellTable, GoodnessOfFit
from surveymodels.linalg.matrices import indicator
from surveymodels.models.nonignorable.classes import ClassSpecification
from surveymodels.typing import Label

_NONRESPONSE = "nonresponse"


def goodness_of_fit(
    spec: ClassSpecification, fit: Fit, merge: Mapping[str, Sequence[Label]], least: float
) -> GoodnessOfFit:
    frame = spec.frame
    patterns = spec.covariate_patterns
    classes = spec.classes
    names = list(dict.fromkeys([*frame.predictors.columns, *spec.response.covariates]))
    units = frame.sample.freq[frame.rows].sum()
    width = classes.size + 1
    if patterns.size * width > units:
        raise SurveyError(
            f"The covariates {listing(names)} make {patterns.size * width:,} cells for "
            f"{units:,.0f} units, too many for a chi-square test. Group continuous covariates, "
            "or call gof(groups=10)."
        )
    first = patterns.first_rows()
    keys = frame.table.select(names, first)
    # One row for each pattern and each thing that could be seen, with nonresponse last.
    pattern, seen = np.divmod(np.arange(patterns.size * width), width)
    codes = np.where(seen < classes.size, seen, -1)
    kernel = ClassLikelihood(
        spec.equation.predictors, spec.equation.distribution, spec.joint_x[first][pattern], codes
    )
    chance = np.exp(kernel.terms(fit.solution.params))
    chance[chance < 1e-8] = 0  # on the boundary
    weights = fit.weighted_equation.design_weights[frame.rows]
    share = np.bincount(patterns.codes, weights) / weights.sum()

    target = seen.reshape(-1, width).copy()
    for condition, listed in merge.items():
        merged = [position_of(label, classes.levels, "In merge, the class") for label in listed]
        target[np.ix_(rows_meeting(keys, condition) == 1, merged)] = min(merged)
    small = ((units * share[pattern] * chance < least) & (codes >= 0)).reshape(-1, width)
    for row, is_small in zip(target, small, strict=True):
        if is_small.any():
            row[np.isin(row, row[is_small])] = row[is_small].min()
    cells = combine_codes([pattern, target.ravel()], [patterns.size, width])

    stratum = pattern[cells.first_rows()]
    probability = np.bincount(cells.codes, chance)
    averaging = indicator(
        cells.codes, cells.size, chance / np.maximum(probability, 1e-300)[cells.codes]
    )
    scores = kernel.scores(fit.solution.params, slice(None)) @ spec.equation.predictors.expansion
    slopes = averaging.T @ (scores @ fit.solution.informed_directions)
    table = CellTable(fit, cells.codes[patterns.codes * width + classes.codes % width], stratum)
    df = np.count_nonzero(probability) - patterns.size - slopes.shape[1]
    result = table.against_saturated(share[stratum] * probability, slopes, int(df))

    labels = np.array([*map(str, classes.levels), _NONRESPONSE])[seen]
    index = keys.frame[names].iloc[stratum].reset_index(drop=True)
    index[classes.name] = pd.Series(labels).groupby(cells.codes).agg("+".join)
    observed = units * table.observed
    expected = units * share[stratum] * probability
    columns = {"observed": observed, "expected": expected}
    columns["standardized"] = (observed - expected) / np.sqrt(expected * (1 - probability))
    return replace(result, residuals=pd.DataFrame(columns, pd.MultiIndex.from_frame(index)))
