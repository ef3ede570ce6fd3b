"""Cox's proportional hazards model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, Unpack, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.definitions import Crossed, Variable
from surveymodels.design.base import Design
from surveymodels.display.page import count_figure
from surveymodels.errors.messages import check_choice
from surveymodels.errors.public_calls import public_methods
from surveymodels.fitting.indexed.categorical import LinearIndicators
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.fitting.survival.partial_likelihood import PartialLikelihood
from surveymodels.fitting.survival.risk_sets import RiskSets
from surveymodels.models.base.attributes import sets_package_attributes
from surveymodels.models.base.estimating import SurveyEstimatingModel
from surveymodels.models.base.fit_options import FitOptions
from surveymodels.models.cox.frame import CoxFrame, read_cox_frame
from surveymodels.models.cox.r_terms import read_r_terms
from surveymodels.models.cox.results import CoxResults
from surveymodels.models.cox.specification import CoxSpecification
from surveymodels.models.specification.frame import offset_coefficients
from surveymodels.models.specification.indexed import class_places
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.models.specification.parameters import Parameters
from surveymodels.typing import Column, Columns

Ties = Literal["efron", "breslow"]


@public_methods
class SurveyCox(SurveyEstimatingModel):
    """Cox's proportional hazards model, fitted by the weighted partial likelihood.

    There is no intercept: the baseline hazard takes its place. The results add
    ``hazard_ratios()``, ``proportional_hazards_test()`` and ``predict_survival()``. A formula may
    give ``status``, ``entry`` and ``baseline`` as in R, with ``Surv()`` and ``strata()``, and
    may have an ``offset()``.

    Parameters
    ----------
    endog : array_like
        The time of the event, or of the end of follow-up; not negative.
    exog, design, weighted
        As in :class:`SurveyEstimatingModel`.
    status : column
        1 or True for an event, 0 or False for censoring.
    entry : column, optional
        For delayed entry: the time after which a row is at risk.
    baseline : column or list of columns, optional
        Each combination gets its own baseline hazard, as with R's ``strata()``. These need not
        be the design's strata.
    ties : {"efron", "breslow"}

    Examples
    --------
    >>> import surveymodels as sv
    >>> data = {"years": range(1, 13), "died": [1, 1, 0] * 4, "arm": list("aabaababbabb")}
    >>> res = sv.SurveyCox.from_formula("years ~ arm", sv.SurveyDesign(data), status="died").fit()
    >>> res.hazard_ratios()["hazard_ratio"].round(2).to_dict()
    {'arm[T.b]': 0.09}
    """

    _results_class = CoxResults
    _has_kernel = True
    _frame: CoxFrame

    @sets_package_attributes
    def __init__(
        self,
        endog: Column,
        exog: ArrayLike | None = None,
        *,
        design: Design | None = None,
        weighted: bool = True,
        status: Column = None,
        entry: Column = None,
        baseline: Columns = None,
        ties: Ties = "efron",
    ) -> None:
        self._options = {"status": status, "entry": entry, "baseline": baseline}
        super().__init__(endog, exog, design=design, weighted=weighted)
        self.ties = ties
        self._specification = self._specify()

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, Columns]) -> CoxFrame:
        given = {name: options.get(name) for name in ("status", "entry", "baseline")}
        source, arguments = read_r_terms(source, given)
        return read_cox_frame(source, **arguments)

    def _specify(self) -> CoxSpecification:
        """Specify the weighted partial likelihood, with risk sets within each baseline group.

        See "Cox's partial likelihood", docs/formulas.md.
        """
        check_choice("ties", self.ties, get_args(Ties))
        frame = self._frame
        baseline = frame.baseline
        groups = np.zeros(len(frame.rows), dtype=np.intp) if baseline is None else baseline.codes
        risk_sets = RiskSets(frame.follow_up, groups)
        freq = frame.sample.freq[frame.rows]
        weights = frame.row_weights(self.weighted)
        efron = self.ties == "efron"

        places = class_places([np.arange(frame.n_covariates)], frame.x.shape[1])
        predictor = replace(LinearPredictors.of(places), constant=offset_coefficients(frame))
        offset = frame.x @ predictor.constant if frame.offset_terms else 0.0
        return CoxSpecification(
            parameters=Parameters.of_columns(frame),
            equation=PartialLikelihood(
                frame.exog, risk_sets, weights, freq, efron=efron, offset=offset
            ),
            build_mean=lambda: IndexFunction(predictor, LinearIndicators(1)),  # x'b itself
            facts=_summary_facts(frame, self.ties, n_events=freq[risk_sets.event].sum()),
            options=_defining_options(frame, self.ties),
            ratio_name="hazard_ratio",
            baseline=baseline,
            **self._identity(),
        )

    def fit(
        self, start_params: ArrayLike | None = None, **options: Unpack[FitOptions]
    ) -> CoxResults:
        """Fit the model; the arguments are those of :meth:`SurveyEstimatingModel.fit`."""
        return cast(CoxResults, super().fit(start_params, **options))

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> np.ndarray:
        """Return the log hazard ratio ``x'b`` for rows of the model matrix."""
        return super().predict(params, exog)


def _summary_facts(frame: CoxFrame, ties: Ties, n_events: float) -> dict[str, str]:
    facts = {"Events": count_figure(n_events), "Ties": ties.capitalize()}
    if frame.follow_up.entry is not None:
        facts["Delayed entry"] = str(frame.entry_name)
    if frame.baseline is not None:
        columns = ", ".join(map(str, frame.baseline.levels.names))
        facts["Baseline hazards"] = f"{frame.baseline.size:,}, by {columns}"
    return facts


def _defining_options(frame: CoxFrame, ties: Ties) -> dict[str, object]:
    """Return what tells this Cox model from others, when results are pooled or combined."""
    return {
        "status": Variable(frame.status_name, is_outcome=True),
        "entry": None if frame.follow_up.entry is None else Variable(frame.entry_name),
        "baseline": None if frame.baseline is None else Crossed.of(frame.baseline.levels.names),
        "ties": ties,
    }
