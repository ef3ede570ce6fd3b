"""The multinomial logit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.columns.labels import position_of
from surveymodels.design.base import Design
from surveymodels.errors import SurveyError
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.population.population import PopulationLike
from surveymodels.fitting.indexed.categorical import Multinomial
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.models.areas.model import ModelWithAreas
from surveymodels.models.areas.specification import AreaSpecification
from surveymodels.models.base.attributes import sets_package_attributes
from surveymodels.models.specification.frame import ModelFrame, Outcome, read_frame
from surveymodels.models.specification.indexed import class_places, specify_classes
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.models.specification.parameters import Parameters
from surveymodels.models.specification.specification import Specification
from surveymodels.typing import Column, Label

_MAIN_FORMULA = 0  # its number in the frame, where the ``class_formulas`` follow it


@public_methods
class SurveyMNLogit(ModelWithAreas):
    """Multinomial logit, the model behind Lehtonen and Veijanen's logistic GREG.

    ``params`` has a row for each term and a column for each class but the reference.

    Parameters
    ----------
    endog : array_like
        Text, categorical, boolean or numeric classes. Unused categories are left out.
    exog, design, population, weighted
        As in :class:`SurveyLikelihoodModel`.
    reference : label, optional
        The base class; by default the first.
    class_formulas : dict, optional
        ``{class: "~ ..."}`` gives a class its own covariates in place of the main formula's.
        A term that a class lacks shows as 0 in ``params``, with no standard error.

    Examples
    --------
    >>> import surveymodels as sv
    >>> api = sv.datasets.load_api()
    >>> design = sv.SurveyDesign(api.stratified, weights="pw", strata="stype", fpc="fpc")
    >>> res = sv.SurveyMNLogit.from_formula("band ~ stype + meals", design).fit()
    >>> res.greg_total(population=api.population).estimate.sum().round().item()
    6194.0
    """

    _formula_options = ("class_formulas",)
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
        reference: Label = None,
        class_formulas: Mapping[Label, str] | None = None,
    ) -> None:
        self._options = {"class_formulas": class_formulas}
        super().__init__(endog, exog, design=design, population=population, weighted=weighted)
        classes = self._frame.outcome.classes().levels
        base = 0 if reference is None else position_of(reference, classes, "The reference class")
        self.reference = classes[base]
        self._specification = self._specify()

    def _specify(self) -> Specification:
        """Specify a logit against the reference for each other class, on its formula's columns."""
        frame = self._frame
        classes = frame.outcome.classes().levels
        base = position_of(self.reference, classes, "The reference class")
        formula_of_class = _formula_of_each_class(classes, self._options["class_formulas"] or {})
        if formula_of_class[base] != _MAIN_FORMULA:
            raise SurveyError(
                f"{self.reference!r} is the reference class, which has no coefficients. "
                "Choose another with reference=."
            )

        formula_of_logit = np.delete(formula_of_class, base)
        columns = [frame.predictors.formula_columns(formula) for formula in formula_of_logit]
        places = class_places(columns, frame.n_covariates)
        fixed = specify_classes(
            LinearPredictors.of(places),
            Multinomial(len(classes), base),
            parameters=Parameters.by_class(frame, classes.delete(base), places),
            facts={"Reference class": str(self.reference)},
            ratio_name="odds_ratio",
            **self._identity(),
        )
        if frame.areas is None:
            return fixed
        return AreaSpecification.of(fixed, np.eye(len(classes) - 1))  # an effect for each logit

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, Any]) -> ModelFrame:
        """Read one model matrix with the columns of the main formula and of every class's."""
        formulas = list((options.get("class_formulas") or {}).values())

        def count_main_logits(outcome: Outcome) -> int:
            return max(outcome.classes().size - 1 - len(formulas), 0)

        return read_frame(
            source, formulas=formulas, count_equations=count_main_logits, may_be_sparse=True
        )


def _formula_of_each_class(classes: pd.Index, class_formulas: Mapping[Label, str]) -> np.ndarray:
    """Return, for each class, the number of its formula in the frame."""
    formula_of_class = np.full(len(classes), _MAIN_FORMULA)
    for formula, label in enumerate(class_formulas, start=1):
        formula_of_class[position_of(label, classes, "In class_formulas, the class")] = formula
    return formula_of_class
