"""Results of a fit with nonignorable nonresponse."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import Model
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.table import Table
from surveymodels.errors import (
    BoundaryWarning,
    DataWarning,
    IdentificationWarning,
    SurveyError,
    warn,
)
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.population.population import Population
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.selection.normal import MOST_STEEPNESS
from surveymodels.inference.goodness import GoodnessOfFit
from surveymodels.inference.significance import RaoScottTest
from surveymodels.models.base.specification import Specification
from surveymodels.models.nonignorable import plots
from surveymodels.models.nonignorable.classes import ClassSpecification
from surveymodels.models.nonignorable.goodness import goodness_of_fit
from surveymodels.models.nonignorable.instrument import instrument_test, is_weak
from surveymodels.models.nonignorable.normal import NormalSpecification
from surveymodels.models.nonignorable.sensitivity import Scores, Sensitivity
from surveymodels.models.nonignorable.specification import SelectionSpecification
from surveymodels.models.nonignorable.totals import ResponseAssistingModel
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.new_rows import NEW_DATA
from surveymodels.models.results.predictions import Quantity
from surveymodels.models.results.survey_results import specification_of
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Domain, Frame, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WEAK_SE = 1.0  # of a difference in the log-odds of response
_NOT_NORMAL = 0.01


@public_methods
class NonignorableResults(SurveyResults):
    """Results of :class:`NonignorableResponseModel`.

    ``predict`` gives P(y given x), or the mean of a normal outcome.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_norway().sample, weights="weight", freq="n")
    >>> build = sv.NonignorableResponseModel.from_formula
    >>> res = build("size ~ C(family)", design, response="~ size + urban").fit()
    >>> res.response_probabilities({"urban": [0]}).round(2).iloc[0].tolist()
    [0.52, 0.61, 0.69, 0.76, 0.82]
    >>> res.posterior_probabilities({"family": [1], "urban": [0]}).shape
    (1, 5)
    >>> res.impute()["units"].sum().round().item()
    1698.0
    >>> res.imputed_total().estimate.sum().round().item()
    4131874.0
    >>> res.response_weighted_total().estimate.index.tolist()
    [1, 2, 3, 4, 5]
    >>> bool(res.ignorability_test().pvalue < 0.001)
    True
    >>> res.gof(merge={"family <= 2": [4, 5], "family >= 4": [1, 2]}).df
    19
    """

    _spec: SelectionSpecification

    def __init__(self, model: Model, spec: Specification, fit: Fit) -> None:
        super().__init__(model, spec, fit)
        fit.sample.warn_if_fpc_hides_response()
        reasons = []
        test = self._instrument_test
        largest = self._largest_effect_se()
        if test is not None and is_weak(test):
            reasons.append(
                f"the terms left out of the response model ({listing(self._spec.excluded)}) are "
                f"weak predictors of the outcome, given the others (p = {test.pvalue:.2g})"
            )
        if largest > _WEAK_SE:
            reasons.append(
                "the outcome's effect on the log-odds of response has a standard error of "
                f"{largest:.2g}"
            )
        if reasons:
            self._caution(
                f"The model is weakly identified: {'; and '.join(reasons)}. Intervals may not hold "
                "their level. Find a better predictor to leave out of the response model, or "
                "report sensitivity().",
                IdentificationWarning,
            )
        if isinstance(self._spec, NormalSpecification):
            self._check_normal(self._spec)

    def _check_normal(self, spec: NormalSpecification) -> None:
        if (steepness := np.abs(spec.line(self._fit).steepness).max()) > MOST_STEEPNESS:
            self._caution(
                f"Response is fitted as a step in the outcome: its log-odds change by "
                f"{steepness:.3g} over one standard deviation of the error. Estimates and standard "
                "errors are unreliable. Check whether the outcome was cut off, and report "
                "sensitivity().",
                BoundaryWarning,
            )
        if spec.is_nonignorable and (outlier := spec.outlier(self._fit)) is not None:
            self._caution(
                f"The respondent at index {outlier[0]!r} is {abs(outlier[1]):.1f} standard "
                "deviations from the fitted mean, which no normal error gives. An outlier inflates "
                f"sigma and biases every total. Check its {spec.response.outcome!r}, and model "
                "units with none apart.",
                IdentificationWarning,
            )
        if self._shape_test is not None and self._shape_test.pvalue < _NOT_NORMAL:
            self._caution(
                "The respondents' residuals do not have the shape that the model implies "
                f"(p = {self._shape_test.pvalue:.2g}). A skewed error is mistaken for selection, "
                "and biases every total. Transform the outcome, or cut it into classes.",
                IdentificationWarning,
            )

    @cached_property
    def _shape_test(self) -> ContrastResults | None:
        if isinstance(self._spec, NormalSpecification) and self._spec.is_nonignorable:
            with contextlib.suppress(SurveyError):  # too few degrees of freedom, as gof() says
                return self._spec.shape_test(self._fit)
        return None

    @cached_property
    def _assisting_model(self) -> ResponseAssistingModel:
        return self._spec.assisting_model(self._fit)

    def _predicted_total(
        self, model: AssistingModel, domain: Domain, population: Population
    ) -> Record:
        return self._assisting_model.prediction(domain, population)

    def _quantity(self, which: str) -> Quantity:
        if which == "linear" and isinstance(self._spec, NormalSpecification):
            return Quantity(self._spec.build_mean(), None)
        return super()._quantity(which)

    def _unit_variances(self) -> np.ndarray:
        if not isinstance(self._spec, NormalSpecification):
            return super()._unit_variances()
        return np.polynomial.polynomial.polyval(
            self._fitted(), self._spec.variance_terms(self._fit)
        )

    def _model_of_function(
        self, model: AssistingModel, function: Callable[[np.ndarray], ArrayLike]
    ) -> AssistingModel:
        raise SurveyError(
            "A model of response takes no of=. For the total of a logarithm's exponential, use "
            "original_scale(); for a head count, cut the outcome into classes and model those."
        )

    @cached_property
    def _instrument_test(self) -> RaoScottTest | None:
        spec = self._spec
        return instrument_test(spec) if spec.is_nonignorable and spec.excluded else None

    def instrument_test(self) -> RaoScottTest:
        """Test that the terms left out of the response model predict the outcome, given the others.

        It is a score test among respondents, so it does not rest on the response model. It cannot
        tell whether those terms truly have no effect on response.
        """
        if self._instrument_test is None:
            raise SurveyError(
                "The outcome's effect on response is not estimated, so it needs no instrument."
            )
        return self._instrument_test

    def _facts(self) -> dict[str, str]:
        test = self._instrument_test
        shape = self._shape_test
        facts = super()._facts()
        if test is not None:
            ratio = test.statistic / test.design_effects.sum()
            facts["Instrument test"] = f"F = {ratio:,.1f} on {test.df} df, p = {test.pvalue:.2g}"
        if shape is not None:
            facts["Normality test"] = (
                f"F = {shape.statistic:,.1f} on {shape.df_num} df, p = {shape.pvalue:.2g}"
            )
        return facts

    def _largest_effect_se(self) -> float:
        """Return the largest standard error of a difference between two outcomes' mean logits."""
        columns = self._spec.response.outcome_columns
        if (self._fit.inestimable[-len(columns) :] & columns).any():
            return np.inf
        apart = self._spec.effect_contrasts(
            self._fit.weighted_equation.design_weights[self._fit.rows]
        )
        cov = np.nan_to_num(self._coefficients.cov[-len(columns) :, -len(columns) :])
        return float(np.sqrt(((apart @ cov) * apart).sum(axis=1).max(initial=0)))

    def _boundary_message(self) -> str:
        return (
            "The maximum is on the boundary: some probabilities are 0 or 1, so there is no finite "
            f"estimate of {listing(self.lost_params)}. Totals have standard errors, which take "
            "those probabilities as known."
        )

    @property
    def on_boundary(self) -> bool:
        """Whether some fitted probability is 0 or 1."""
        return bool(self.lost_params)

    @recorded
    def original_scale(self, base: float | None = None) -> Self:
        """Return the same fit with its predictions and totals on the scale before the logarithm.

        They are means of the lognormal distribution, not exponentials of mean logarithms.

        Parameters
        ----------
        base : float, optional
            Of an outcome column that holds logarithms; the default is e. A formula such as
            ``np.log10(income) ~ ...`` needs none.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().stratified
        >>> schools["pupils"] = schools["enroll"].where(schools.index % 4 > 0)
        >>> res = sv.NonignorableResponseModel.from_formula(
        ...     "np.log(pupils) ~ stype", schools, weights="pw", response="~ 1", outcome="normal"
        ... ).fit()
        >>> res.original_scale().imputed_total().estimate.index.tolist()
        ['pupils']
        """
        if not isinstance(self._spec, NormalSpecification):
            raise SurveyError("original_scale() is for a logarithm fitted with outcome='normal'.")
        twin = copy.copy(self)
        twin._spec = self._spec.on_original_scale(base)
        twin.__dict__.pop("_assisting_model", None)
        return twin

    def response_probabilities(self, frame: Frame | None = None) -> pd.DataFrame | pd.Series:
        """Return the probability of response, with a column for each class that a row might have.

        With a normal outcome it is a Series, at each row's own value of the outcome.

        Parameters
        ----------
        frame : DataFrame, optional
            The response model's covariates, and a normal outcome's column. The default is the rows
            used in the fit, where a nonrespondent to a normal outcome has NaN.
        """
        return self._spec.response_probabilities(self._fit, _new_table(frame))

    def posterior_probabilities(self, frame: Frame | None = None) -> pd.DataFrame:
        """Return P(y given x, no response), with a column for each class.

        Parameters
        ----------
        frame : DataFrame, optional
            The covariates of both models. The default is the rows used in the fit.
        """
        if not isinstance(self._spec, ClassSpecification):
            raise SurveyError("A normal outcome has no classes. impute() gives its distribution.")
        return self._spec.posterior_probabilities(self._fit, _new_table(frame))

    def impute(self) -> pd.DataFrame:
        """Return the completed sample, in which each nonrespondent has a row for every class.

        With a normal outcome, the rows are up to 65 values a quarter of sigma apart. Use it for
        point estimates only: a design built on it would ignore the imputation.

        Returns
        -------
        DataFrame
            The design's columns, and ``imputed``, ``fraction`` (the posterior probability, or 1),
            ``units`` (times the row's frequency) and ``imputed_weight`` (times its weight too).
        """
        fit = self._fit
        spec = self._spec
        row, values, fraction = spec.completed(fit)
        rows = fit.rows[row]
        data = fit.sample.table.frame
        added = {
            "imputed": spec.absent[row],
            "fraction": fraction,
            "units": fraction * fit.sample.freq[rows],
        }
        added["imputed_weight"] = fraction * fit.sample.weights[rows]
        taken = [name for name in added if name in data.columns]
        if taken:
            raise SurveyError(f"The data already have {listing(taken)}. Rename it before fitting.")
        completed = Table(data.iloc[rows]).with_columns({spec.response.outcome: values} | added)
        return completed.frame[[*data.columns, *added]]

    @recorded
    def imputed_total(
        self,
        domain: Domain = None,
        *,
        poststrata: Label | Sequence[Label] = None,
        population: Population | Frame | None = None,
    ) -> Estimates:
        """Return the weighted totals of the completed sample.

        Parameters
        ----------
        domain : column or list of columns, optional
        poststrata : column name or list of them, optional
            Post-stratify the completed sample to the population's counts of these.
        population : Population or DataFrame, optional
            The default is the model's.
        """
        if poststrata is not None:
            known = self._population(population)
            return Estimates(self._assisting_model.poststratified(domain, poststrata, known))
        if population is not None:
            warn("population= is not used without poststrata=. Give that too.", DataWarning)
        return Estimates(self._assisting_model.imputed(domain))

    @recorded
    def response_weighted_total(self, domain: Domain = None) -> Estimates:
        """Return the respondents' totals, each weight divided by the probability of response.

        Parameters
        ----------
        domain : column or list of columns, optional
            It need be known for respondents only.
        """
        total = partial(self._spec.response_weighted_total, self._fit)
        count = partial(self._spec.response_weighted_count, self._fit)
        return Estimates(self._assisting_model.response_weighted(domain, total, count))

    def ignorability_test(self) -> ContrastResults:
        """Return the Wald test that response does not depend on the outcome.

        It rests on the covariates left out of the response model truly having no effect on it.
        """
        columns = self._spec.response.outcome_columns
        if not columns.any():
            raise SurveyError("The response model does not hold the outcome, so it is ignorable.")
        return self.wald_test(np.eye(self._coefficients.count)[-len(columns) :][columns])

    def gof(
        self,
        *,
        merge: Mapping[str, Sequence[Label]] | None = None,
        min_expected: float = 0,
        groups: int | None = None,
    ) -> GoodnessOfFit | ContrastResults:
        """Test the fit to the table of covariate patterns by class or nonresponse.

        With a normal outcome, it is a Wald test that the respondents' residuals have the skew and
        the tails that a normal error and the fitted response model give them.

        Parameters
        ----------
        merge : dict, optional
            ``{condition: classes}`` merges those classes in the patterns that meet the condition.
        min_expected : float
            In each pattern, merge into one the classes that expect fewer units than this.
        groups : int, optional
            For classes with continuous covariates: give :meth:`SurveyResults.gof` of the completed
            sample instead, in this many groups of like risk.

        Returns
        -------
        GoodnessOfFit, or ContrastResults with ``groups`` or a normal outcome
            The ``residuals`` of classes are standardized by the multinomial variance of each count.
        """
        if not isinstance(self._spec, ClassSpecification):
            if merge or min_expected or groups is not None:
                raise SurveyError("A normal outcome has no classes or groups. Call gof() alone.")
            return cast(NormalSpecification, self._spec).shape_test(self._fit)
        if groups is None:
            return goodness_of_fit(self._spec, self._fit, merge or {}, min_expected)
        if merge or min_expected:
            raise SurveyError("The test by groups= merges no classes. Give one or the other.")
        return super().gof(groups=groups)

    def sensitivity(
        self, grid: ArrayLike, *, scores: Scores = None, total: Total | None = None
    ) -> Sensitivity:
        """Return :meth:`NonignorableResponseModel.sensitivity`, on the scale of these results."""
        spec = self._spec
        if not isinstance(spec, NormalSpecification) or spec.original is None:
            return self.model.sensitivity(grid, scores=scores, total=total)
        base = None if spec.inverse else np.exp(spec.original.rate)
        chosen = total or default_total
        return self.model.sensitivity(
            grid, scores=scores, total=lambda results: chosen(results.original_scale(base))
        )

    def plot_cumulative_logits(self, x: Label = None, *, ax: Axes | None = None) -> Axes:
        """Draw the logit of P(y <= each class) against a covariate; return the axes.

        This is Belsby and Bjornstad's Figure 1. Lines are the fitted model, and points the
        completed sample. A cumulative logit suits the data if those of a free model are straight
        and parallel. A normal outcome is cut at the respondents' quintiles.

        Parameters
        ----------
        x : column name, optional
            The default is the first instrument. A continuous one is cut into eight groups.
        ax : Axes, optional

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_norway().sample, freq="n")
        >>> build = sv.NonignorableResponseModel.from_formula
        >>> res = build("size ~ C(family)", design, response="~ urban").fit()
        >>> res.plot_cumulative_logits().get_xlabel()
        'family'
        """
        return plots.cumulative_logits(self._spec, self._fit, x, ax)

    def plot_response_logits(
        self,
        x: Label = None,
        *,
        by: Label | Sequence[Label] = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the logit of the response rate against a covariate; return the axes.

        This is Belsby and Bjornstad's Figure 2. Points are the sample's weighted rates, with
        intervals, and lines are the rates that the fitted model implies.

        Parameters
        ----------
        x, ax
            As in :meth:`plot_cumulative_logits`.
        by : column name or list of them, optional
            A line for each group. The default is the response model's covariates, as far as they
            make at most four; an empty list gives one line.
        alpha : float
            One minus the confidence level.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_norway().sample, freq="n")
        >>> build = sv.NonignorableResponseModel.from_formula
        >>> res = build("size ~ C(family)", design, response="~ urban").fit()
        >>> res.plot_response_logits().get_legend().get_title().get_text()
        'urban'
        """
        return plots.response_logits(self._spec, self._fit, x, by, alpha, ax)


def _new_table(frame: Frame | None) -> Table | None:
    return None if frame is None else Table(as_frame(frame, NEW_DATA), NEW_DATA)


Total: TypeAlias = Callable[[NonignorableResults], Estimates]


def default_total(results: NonignorableResults) -> Estimates:
    """Return the total that a sensitivity analysis follows, unless the user names another."""
    has_population = specification_of(results).population is not None
    return results.greg_total() if has_population else results.imputed_total()
