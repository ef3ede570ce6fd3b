"""Ordered logit and probit."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.design.base import Design
from surveymodels.errors import DataWarning, warn
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.population.population import PopulationLike
from surveymodels.fitting.indexed.categorical import Cumulative, CumulativeLink
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.models.areas.model import ModelWithAreas
from surveymodels.models.areas.specification import AreaSpecification
from surveymodels.models.base.attributes import sets_package_attributes
from surveymodels.models.specification.frame import (
    ModelFrame,
    offset_coefficients,
    read_with_offsets,
)
from surveymodels.models.specification.indexed import specify_classes
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.models.specification.parameters import INTERCEPT, Parameters, term_positions
from surveymodels.models.specification.specification import Specification
from surveymodels.typing import Column


@public_methods
class SurveyOrdered(ModelWithAreas):
    """Ordered response model, ``P(Y <= j) = F(cut_j - x'b)``.

    ``params`` is b, then the cut points themselves, which take the intercept's place.

    Parameters
    ----------
    endog : array_like
        Classes, in category order, else sorted.
    exog, design, population, weighted
        As in :class:`SurveyLikelihoodModel`.
    distr : {"logit", "probit"}

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
    >>> sv.SurveyOrdered.from_formula("band ~ meals", design).fit().params.index.tolist()
    ['meals', 'low/mid', 'mid/high']
    """

    _has_kernel = True

    @sets_package_attributes
    def __init__(
        self,
        endog: Column,
        exog: ArrayLike | None = None,
        *,
        design: Design | None = None,
        population: PopulationLike | None = None,
        weighted: bool = True,
        distr: CumulativeLink = "logit",
    ) -> None:
        check_choice("distr", distr, get_args(CumulativeLink))
        super().__init__(endog, exog, design=design, population=population, weighted=weighted)
        self.distr = distr
        warn_if_alphabetical(self._frame)
        self._specification = self._specify()

    def _specify(self) -> Specification:
        """Specify a linear predictor ``cut_j - x'b`` for each cut point."""
        levels = self._frame.outcome.classes().levels
        parameters, predictors = ordered_parameters_and_predictors(self._frame)
        constant = np.tile(-offset_coefficients(self._frame), len(levels) - 1)
        fixed = specify_classes(
            replace(predictors, constant=constant),
            Cumulative(len(levels), self.distr),
            parameters=parameters,
            facts={"Link": self.distr, "Order": " < ".join(map(str, levels))},
            options={"link": self.distr, "order": tuple(levels)},
            ratio_name="odds_ratio" if self.distr == "logit" else None,
            **self._identity(),
        )
        if self._frame.areas is None:
            return fixed
        # One effect, which moves the area against all the cut points alike.
        return AreaSpecification.of(fixed, -np.ones((len(levels) - 1, 1)))

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, object]) -> ModelFrame:
        return read_with_offsets(source.ordered(), {}, may_be_sparse=True)


def ordered_parameters_and_predictors(frame: ModelFrame) -> tuple[Parameters, LinearPredictors]:
    """Return an ordered model's parameters, and its linear predictors ``cut_j - x'b``.

    The parameters are the slopes b, then a cut point between each two adjacent classes. In each
    predictor, its cut point is the coefficient of the frame's intercept column.

    See "SurveyOrdered", docs/models/ordered.md.
    """
    levels = frame.outcome.classes().levels
    cut_names = [f"{low}/{high}" for low, high in itertools.pairwise(levels)]
    intercept = next(block.columns for block in frame.predictors.blocks if not block.factors)
    is_slope = np.ones(frame.n_covariates, dtype=bool)
    is_slope[intercept] = False

    slope_places = np.cumsum(is_slope) - 1
    cut_places = int(is_slope.sum()) + np.arange(len(cut_names))
    places = np.where(is_slope, slope_places, cut_places[:, None])  # (cuts, columns)
    signs = np.where(is_slope, -1.0, 1.0)

    names = pd.Index([*itertools.compress(frame.exog_names, is_slope), *cut_names])
    terms = term_positions(frame, places)
    terms[INTERCEPT] = terms.pop(INTERCEPT)  # last, as the cut points are
    offsets = (0, frame.x.shape[1] - frame.n_covariates)  # the last columns, with no parameter
    places = np.pad(places, ((0, 0), offsets), constant_values=-1)
    return Parameters(names, terms), LinearPredictors.of(places, np.pad(signs, offsets))


def warn_if_alphabetical(frame: ModelFrame, remedy: str = "Make") -> None:
    """Warn if three or more classes are in order only as plain text sorts.

    ``remedy`` starts the sentence that ends "it a pd.Categorical to set, or confirm, the order."
    """
    name = frame.outcome.name
    data = frame.table.frame
    if name not in data or isinstance(data[name].dtype, pd.CategoricalDtype):
        return
    labels = frame.outcome.classes().levels.tolist()
    if len(labels) > 2 and isinstance(labels[0], str) and labels == sorted(labels):
        warn(
            f"The outcome {name!r} is text, so its order is alphabetical: {listing(labels)}. "
            f"{remedy} it a pd.Categorical to set, or confirm, the order.",
            DataWarning,
        )
