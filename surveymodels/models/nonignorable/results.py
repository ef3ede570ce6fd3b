"""Results of a fit with nonignorable nonresponse."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import Model
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.columns.table import Table
from surveymodels.errors import (
    DataWarning,
    SurveyError,
    warn,
)
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.assisted.prediction import Target
from surveymodels.estimation.population.population import Population
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.fit import Fit
from surveymodels.inference.goodness import GoodnessOfFit
from surveymodels.inference.significance import RaoScottTest
from surveymodels.models.nonignorable import cautions, plots, totals
from surveymodels.models.nonignorable.assisting_model import ResponseAssistingModel
from surveymodels.models.nonignorable.instrument import instrument_test
from surveymodels.models.nonignorable.sensitivity import Scores, Sensitivity
from surveymodels.models.nonignorable.specification import SelectionSpecification
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.predictions import Quantity
from surveymodels.models.results.survey_results import specification_of
from surveymodels.models.specification.specification import Specification
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Domain, Frame, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        for caution in self._find_cautions():
            self._caution(caution.message, caution.category)

    def _find_cautions(self) -> Iterator[cautions.Caution]:
        spec = self._spec
        test = self._instrument_test
        effect_se = spec.largest_effect_se(self._fit, self._coefficients.cov)
        yield from cautions.about_identification(spec.instruments, test, effect_se)
        yield from spec.outcome_cautions(self._fit)
        yield from cautions.about_normality(self._normality_test)

    @cached_property
    def _normality_test(self) -> ContrastResults | None:
        return self._spec.normality_test(self._fit)

    @cached_property
    def _assisting_model(self) -> ResponseAssistingModel:
        return cast(ResponseAssistingModel, super()._assisting_model)

    def _predicted_total(self, model: AssistingModel, domain: Domain, target: Target) -> Record:
        return totals.prediction_total(self._assisting_model, domain, target)

    def _quantity(self, which: str) -> Quantity:
        linear_mean = self._spec.linear_mean() if which == "linear" else None
        return super()._quantity(which) if linear_mean is None else Quantity(linear_mean, None)

    def _unit_variances(self) -> np.ndarray:
        variance_terms = self._spec.variance_terms(self._fit)
        if variance_terms is None:
            return super()._unit_variances()
        return np.polynomial.polynomial.polyval(self._fitted(), variance_terms)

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
        return instrument_test(spec) if spec.is_nonignorable and spec.instruments else None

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
        """Add the tests of the instruments and of normality, where the model has them."""
        facts = super()._facts()
        test = self._instrument_test
        if test is not None:
            f_value = test.statistic / test.design_effects.sum()
            facts["Instrument test"] = f"F = {f_value:,.1f} on {test.df} df, p = {test.pvalue:.2g}"
        wald = self._normality_test
        if wald is not None:
            facts["Normality test"] = (
                f"F = {wald.statistic:,.1f} on {wald.df_num} df, p = {wald.pvalue:.2g}"
            )
        return facts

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
        rescaled: Self = copy.copy(self)
        rescaled._spec = self._spec.on_original_scale(base)
        rescaled.__dict__.pop("_assisting_model", None)  # cached on the other scale
        return rescaled

    def response_probabilities(self, frame: Frame | None = None) -> pd.DataFrame | pd.Series:
        """Return the probability of response, with a column for each class that a row might have.

        With a normal outcome it is a Series, at each row's own value of the outcome.

        Parameters
        ----------
        frame : DataFrame, optional
            The response model's covariates, and a normal outcome's column. The default is the rows
            used in the fit, where a nonrespondent to a normal outcome has NaN.
        """
        return self._spec.response_probabilities(self._fit, frame)

    def posterior_probabilities(self, frame: Frame | None = None) -> pd.DataFrame:
        """Return P(y given x, no response), with a column for each class.

        Parameters
        ----------
        frame : DataFrame, optional
            The covariates of both models. The default is the rows used in the fit.
        """
        return self._spec.posterior_probabilities(self._fit, frame)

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
        spec = self._spec
        sample = self._fit.sample
        completed = spec.completed(self._fit)
        rows = self._fit.rows[completed.rows]
        added = {
            "imputed": ~spec.is_respondent[completed.rows],
            "fraction": completed.fractions,
            "units": completed.fractions * sample.freq[rows],
            "imputed_weight": completed.fractions * sample.weights[rows],
        }
        data = sample.table.frame
        taken = [name for name in added if name in data.columns]
        if taken:
            raise SurveyError(f"The data already have {listing(taken)}. Rename it before fitting.")
        outcome = {spec.response.outcome: completed.outcomes}
        return Table(data.iloc[rows]).with_columns(outcome | added).frame[[*data.columns, *added]]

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
            units = self._population(population)
            model = self._assisting_model
            return Estimates(totals.poststratified_total(model, domain, poststrata, units))
        if population is not None:
            warn("population= is not used without poststrata=. Give that too.", DataWarning)
        return Estimates(totals.imputed_total(self._assisting_model, domain))

    @recorded
    def response_weighted_total(self, domain: Domain = None) -> Estimates:
        """Return the respondents' totals, each weight divided by the probability of response.

        Parameters
        ----------
        domain : column or list of columns, optional
            It need be known for respondents only.
        """
        return Estimates(totals.response_weighted_total(self._assisting_model, domain))

    def ignorability_test(self) -> ContrastResults:
        """Return the Wald test that response does not depend on the outcome.

        It rests on the covariates left out of the response model truly having no effect on it.
        """
        has_outcome = self._spec.response.outcome_columns
        if not has_outcome.any():
            raise SurveyError("The response model does not hold the outcome, so it is ignorable.")
        of_response = np.eye(self._coefficients.count)[-len(has_outcome) :]
        return self.wald_test(of_response[has_outcome])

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
        self._spec.check_gof_options(
            merges_classes=bool(merge or min_expected), has_groups=groups is not None
        )
        if groups is not None:
            return super().gof(groups=groups)
        return self._spec.gof(self._fit, merge or {}, min_expected)

    def sensitivity(
        self, grid: ArrayLike, *, scores: Scores = None, total: Total | None = None
    ) -> Sensitivity:
        """Return :meth:`NonignorableResponseModel.sensitivity`, on the scale of these results."""
        if not self._spec.is_on_original_scale:
            return self.model.sensitivity(grid, scores=scores, total=total)
        base = self._spec.logarithm_base
        total_of = total or default_total
        return self.model.sensitivity(
            grid, scores=scores, total=lambda results: total_of(results.original_scale(base))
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


Total: TypeAlias = Callable[[NonignorableResults], Estimates]


def default_total(results: NonignorableResults) -> Estimates:
    """Return the total that a sensitivity analysis follows, unless the user names another."""
    has_population = specification_of(results).population is not None
    return results.greg_total() if has_population else results.imputed_total()
