"""Results of Cox's model."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import Model
from statsmodels.stats.contrast import WaldTestResults

from surveymodels.data.columns.labels import Labels, match
from surveymodels.design.samples.lone_psus import lies_in_one_psu
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import DataWarning, SurveyError
from surveymodels.errors.hints import AIC, DESIGN, LR_TEST, WALD_TEST, needing
from surveymodels.errors.messages import listing, quoting_rows
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.fitting.fit import Fit
from surveymodels.inference import hazard_tests
from surveymodels.inference.follow_up import warn_of_negative_risk_sets
from surveymodels.inference.hazard_tests import TimeTransform
from surveymodels.inference.survival_curves import Curves, SurvivalCurves
from surveymodels.models.cox.curves import predicted_survival
from surveymodels.models.cox.specification import CoxSpecification
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.absent import absent
from surveymodels.models.results.new_rows import NEW_DATA, new_table, read_new_rows
from surveymodels.models.results.predictions import PredictedMeans, Quantity
from surveymodels.models.specification.frame import offset_coefficients
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Column, Frame

_HUGE_LOG_RISK = 200  # squares of the risks overflow from about 350
_absent = partial(absent, "A Cox model")
_SURVIVAL = needing("predict_survival()", DESIGN)
_HAZARD_RATIOS = needing("hazard_ratios()", "params")
_MARTINGALE = needing("resid_martingale", DESIGN)


@public_methods
class CoxResults(SurveyResults):
    """Results of :class:`SurveyCox`. The coefficients are log hazard ratios.

    Attributes
    ----------
    n_events : float
        Sampled units with an event, among those used.

    Examples
    --------
    >>> import surveymodels as sv
    >>> data = {"years": range(1, 13), "died": [1, 1, 0] * 4, "arm": list("aabaababbabb")}
    >>> sv.SurveyCox.from_formula("years ~ arm", data, status="died").fit().n_events
    8.0
    """

    _spec: CoxSpecification

    # Everything that rests on a mean of the outcome passes through one of these.
    _assisting_model = _fitted = fittedvalues = _absent("fitted mean", _SURVIVAL)
    get_margeff = predictive_margins = _absent("margins", _HAZARD_RATIOS)
    greg_total = hybrid_total = synthetic_total = prediction_total = _absent(
        "totals", needing("SurveyGLM for the number of events", "params")
    )
    resid = resid_response = resid_pearson = resid_deviance = resid_dev = resid_working = _absent(
        "residuals from a mean", _MARTINGALE
    )
    plot_residuals = gof = _absent(
        "fitted mean to check", needing("proportional_hazards_test()", DESIGN), _MARTINGALE
    )
    pseudo_rsquared = _absent("pseudo R-squared", AIC, LR_TEST, WALD_TEST)
    odds_ratios = rate_ratios = _absent("odds or rate ratios", _HAZARD_RATIOS)

    def __init__(self, model: Model, spec: CoxSpecification, fit: Fit) -> None:
        super().__init__(model, spec, fit)
        risk_sets = spec.equation.risk_sets
        self.n_events = float(fit.sample.freq[fit.rows][risk_sets.event].sum())
        cautions = warn_of_negative_risk_sets(risk_sets, spec.row_weights)
        self._coefficients = self._coefficients.with_cautions(*cautions)
        if not self.converged:
            self._warn_of_overflow()

    def _warn_of_overflow(self) -> None:
        """Name the covariate if the fit stopped at the range of floating point, not at maxiter."""
        frame = self._spec.frame
        log_risks = np.abs(self._spec.equation.x * self._fit.solution.params)  # rows by columns
        if log_risks.max() > _HUGE_LOG_RISK:
            row, column = np.unravel_index(log_risks.argmax(), log_risks.shape)
            fault = f"The hazard ratio of {frame.exog_names[column]!r} is too extreme to compute"
            remedy = (
                "Check for a missing-value code, or for a covariate that is derived from the time."
            )
            message = f"{fault} at its value {frame.x[row, column]:g}. {remedy}"
            self._caution(quoting_rows(message, f"{fault}. {remedy}"), DataWarning)

    def _boundary_message(self) -> str:
        return (
            f"There is no finite estimate of {listing(self.lost_params)}: the partial likelihood "
            "rises without end, as when a level has no event. Their values are arbitrary and have "
            "no standard error. Merge sparse levels, or drop the term."
        )

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the exponentiated coefficients, with limits and p-values.

        Parameters
        ----------
        alpha : float

        Examples
        --------
        >>> import surveymodels as sv
        >>> data = {"years": range(1, 13), "died": [1, 1, 0] * 4, "arm": list("aabaababbabb")}
        >>> res = sv.SurveyCox.from_formula("years ~ arm", data, status="died").fit()
        >>> res.hazard_ratios().columns.tolist()
        ['hazard_ratio', 'lower', 'upper', 'pvalue']
        """
        return self._exponentiated("hazard_ratio", "", alpha)

    def proportional_hazards_test(self, transform: TimeTransform = "km") -> WaldTestResults:
        """Test that each term's effect, and that of all together, does not drift with time.

        It is Grambsch and Therneau's score test, with the design's covariance and the adjusted
        Wald F. A small p-value means that the hazard ratio is an average over follow-up.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The scale of time on which the drift is a line: the Kaplan-Meier share that has had
            the event, the weighted rank among events, time itself, or its logarithm.

        Examples
        --------
        >>> import surveymodels as sv
        >>> data = {"years": range(1, 13), "died": [1, 1, 0] * 4, "arm": list("abbaababbabb")}
        >>> res = sv.SurveyCox.from_formula("years ~ arm", data, status="died").fit()
        >>> res.proportional_hazards_test().table.index.tolist()
        ['arm', 'All terms']
        """
        return hazard_tests.proportional_hazards_test(
            self._fit, self._coefficients.parameters.terms, transform
        )

    @property
    def resid_martingale(self) -> pd.Series:
        """Each row's event, less its fitted cumulative hazard; not weighted."""
        likelihood = self._spec.equation
        expected = likelihood.hazards_at(self._fit.solution.params).expected_events()
        index = self._spec.frame.table.frame.index
        return pd.Series(likelihood.risk_sets.event - expected, index, name="martingale")

    def _quantity(self, which: str) -> Quantity:
        if which != "linear":
            raise SurveyError(
                f"A Cox model has no which={which!r}. Use 'linear' for the log hazard ratio. "
                "A single fit with its data also has predict_survival()."
            )
        return super()._quantity(which)

    def predict(
        self,
        exog: Frame | ArrayLike | None = None,
        transform: bool = True,
        *,
        which: str = "linear",
        offset: Column = None,
        exposure: Column = None,
    ) -> pd.Series:
        """Return ``x'b``: the log hazard ratio against a row whose columns are all zero.

        The arguments are those of :meth:`SurveyResults.predict`.
        """
        return super().predict(exog, transform, which=which, offset=offset, exposure=exposure)

    def get_prediction(
        self,
        exog: Frame | ArrayLike | None = None,
        transform: bool = True,
        *,
        which: str = "linear",
        offset: Column = None,
        exposure: Column = None,
    ) -> PredictedMeans:
        """Return the log hazard ratios of :meth:`predict` with their standard errors."""
        return super().get_prediction(
            exog, transform, which=which, offset=offset, exposure=exposure
        )

    @recorded
    def predict_survival(
        self, exog: Frame | ArrayLike, at: ArrayLike | None = None
    ) -> SurvivalCurves:
        """Return the probability of no event up to each time, for given covariates.

        The standard errors cover the coefficients and the baseline hazard. Intervals are drawn on
        the scale of log(-log S), and ``plot()`` draws steps.

        Parameters
        ----------
        exog : DataFrame or array
            A row for each curve, with the covariates and any ``baseline`` columns. Its index
            labels the curves. An array is the model matrix.
        at : float or list of floats, optional
            The default is every event time, or 200 of them if there are more than 1,000.

        Examples
        --------
        >>> import surveymodels as sv
        >>> data = {"years": range(1, 13), "died": [1, 1, 0] * 4, "arm": list("aabaababbabb")}
        >>> res = sv.SurveyCox.from_formula("years ~ arm", data, status="died").fit()
        >>> res.predict_survival({"arm": ["a", "b"]}, at=5).estimate.round(2).tolist()
        [0.43, 0.93]
        """
        fit = self._fit
        spec = self._spec
        new_rows = read_new_rows(spec, exog)
        new_rows.check_any_complete()
        rows = new_rows.complete
        x = new_rows.x[: len(rows)]
        if not np.isfinite(x).all():
            raise SurveyError("exog has a value that is missing or infinite. Fill it in.")

        offset = x @ offset_coefficients(spec.frame)
        groups = self._baseline_groups(exog, rows)
        risk_sets = spec.equation.risk_sets
        is_event_in_groups = risk_sets.event & np.isin(risk_sets.groups, groups)
        curves = Curves(
            sample=fit.sample,
            evaluate=partial(
                predicted_survival, fit, x[:, : spec.frame.n_covariates], offset, groups
            ),
            labels=new_rows.index[rows],
            rows=DomainRows.whole(fit.is_used, len(rows)),
            follow_up_ends=risk_sets.last_times(spec.row_weights != 0)[groups],
            event_times=risk_sets.follow_up.time[is_event_in_groups],
            matched=risk_sets.follow_up.matched,
            time_name=spec.frame.outcome.name,
            estimator=Estimator("Predicted survival", model=spec.definition, wording="{method}"),
            remarks=(*spec.frame.remarks, *self._coefficients.cautions),
            rests_on_one_psu=partial(self._points_on_one_psu, groups),
        )
        return SurvivalCurves(curves, at)

    def _points_on_one_psu(self, groups: np.ndarray, survival: Statistic) -> np.ndarray:
        """Mark the points of curves whose coefficients, or baseline hazard, one PSU informs."""
        fit = self._fit
        is_marked = fit.rests_on_one_psu(survival)
        baseline = self._spec.baseline
        if baseline is None:
            return is_marked
        by_design_row = Labels(fit.in_design_rows(baseline.codes), baseline.levels)
        is_lone = lies_in_one_psu(fit.sample, by_design_row)[groups]
        return is_marked | np.repeat(is_lone, survival.size // len(groups))

    def _baseline_groups(self, exog: Frame | ArrayLike | None, rows: np.ndarray) -> np.ndarray:
        """Return the number of the baseline hazard that each of these rows of ``exog`` has."""
        baseline = self._spec.baseline
        if baseline is None:
            return np.zeros(len(rows), dtype=np.intp)
        if exog is None:
            return baseline.codes

        names = list(baseline.levels.names)
        if isinstance(exog, np.ndarray | list):
            raise SurveyError(f"Pass a DataFrame with the baseline column {listing(names)}.")
        table = new_table(exog).select(names, rows)
        columns = [table.column(name) for name in names]
        labels = table.complete_groups(columns, "baseline", "Say whose baseline hazard applies.")
        remedy = "Only those have a baseline hazard."
        return match(labels, baseline.levels, NEW_DATA, "the fitted sample", remedy)
