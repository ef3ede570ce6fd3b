"""The public methods of a fit. Each checks its arguments, and calls the module that computes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import Model
from statsmodels.stats.contrast import ContrastResults

from surveymodels.design.base import design_facts
from surveymodels.design.variance.degrees import CovarianceComponents
from surveymodels.display.page import count_figure, number
from surveymodels.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    NotInModelError,
    SurveyError,
    SurveyWarning,
    VarianceWarning,
    ignoring,
    warn,
)
from surveymodels.errors.hints import PEARSON, RESID, advising
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.assisted import greg, hybrid, prediction, synthetic
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.population.population import (
    Population,
    PopulationLike,
    as_population,
    contents_of,
)
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.equation import Likelihood
from surveymodels.fitting.fit import Fit
from surveymodels.inference import comparison
from surveymodels.inference.averages import DomainAverages
from surveymodels.inference.grouped_fit import grouped_residual_test
from surveymodels.inference.margin_results import Margins
from surveymodels.inference.margins import (
    At,
    EffectScale,
    MarginVariance,
    marginal_effects,
    predictive_margins,
)
from surveymodels.inference.significance import RaoScottTest
from surveymodels.models.results import covariance, diagnostics, margins, model_choice, predictions
from surveymodels.models.results.coefficient_results import CoefficientResults
from surveymodels.models.results.coefficients import Coefficients
from surveymodels.models.results.kept_predictions import KeptPredicting, plain_predictions
from surveymodels.models.results.model_choice import MeanLoglikes, RSquaredKind
from surveymodels.models.results.predictions import (
    PredictedMeans,
    Predicting,
    Quantity,
    SamplePredicting,
)
from surveymodels.models.results.row_influence import RowInfluence, row_influence
from surveymodels.models.results.summary import Heading
from surveymodels.models.specification.specification import Specification
from surveymodels.persistence.plain import Plain, matrix_from, plain_covariance
from surveymodels.persistence.storage import Recipe, recorded, with_recipe
from surveymodels.typing import Column, Domain, Frame, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GregVariance = Literal["linearized", "residual"]


@public_methods
class SurveyResults(CoefficientResults):
    """A fitted survey model, as ``fit()`` returns it. All inference follows the design.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series or DataFrame
    converged : bool
    lost_params : list of str
        Parameters with no finite estimate, and so no standard error.
    nobs, n_dropped : float
        Sampled units used, and left out for a missing value.
    df_resid : int
        The design's degrees of freedom.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
    >>> sv.SurveyGLM.from_formula("api00 ~ meals", design).fit().bse.round(2).to_dict()
    {'Intercept': 8.44, 'meals': 0.17}
    """

    _averages_class: ClassVar[type[DomainAverages]] = DomainAverages

    def __init__(self, model: Model, spec: Specification, fit: Fit) -> None:
        self._spec = spec
        self._fit = fit
        self.k_constant = spec.frame.k_constant
        self.converged = fit.solution.converged
        self.mle_retvals = {"converged": self.converged, "iterations": fit.solution.iterations}
        freq = fit.sample.freq
        self.nobs = float(freq[fit.rows].sum())
        self.n_dropped = float(freq[fit.sample.active].sum()) - self.nobs
        names = spec.parameters.names
        self.lost_params = [names[position] for position in np.flatnonzero(fit.inestimable)]

        cautions = self._warn_of_failures()  # before any that the replicates give
        coefficients = Coefficients.of(
            spec.parameters,
            fit.public_params,
            covariance.parameter_covariance(fit),
            inestimable=fit.inestimable,
            ratio_name=spec.ratio_name,
            cautions=cautions,
        )
        super().__init__(model, coefficients)
        if not self.converged:
            self._doubts += ("The model did not converge.",)
        self._warn_of_lone_psus()

    def _warn_of_failures(self) -> tuple[str, ...]:
        """Warn if the fit did not converge or has infinite parameters; return what was said."""
        messages = []
        if not self.converged:
            messages.append(
                f"The fit did not converge ({self._fit.solution.iterations} iterations): do not "
                "rely on it. Raise maxiter=, pass start_params=, or simplify the model."
            )
            warn(messages[-1], ConvergenceWarning)
        if self.lost_params:
            messages.append(self._boundary_message())
            warn(messages[-1], BoundaryWarning)
        return tuple(messages)

    def _warn_of_lone_psus(self) -> None:
        """Name the coefficients that a single PSU informs, whose variance no design can show."""
        fit = self._fit
        is_lone = fit.lone_directions.affect(fit.public_slopes) & ~fit.inestimable
        if is_lone.any():
            names = list(itertools.compress(self._spec.parameters.names, is_lone))
            self._caution(self._lone_psu_message(names), VarianceWarning)

    def _lone_psu_message(self, names: list[str]) -> str:
        return (
            f"The standard errors and p-values of {listing(names)} are too small: each rests on "
            "a single PSU, whose own variance the design cannot show. Merge the levels that lie "
            "in one PSU with others, or report these estimates without tests."
        )

    def _boundary_message(self) -> str:
        return (
            f"There is no finite estimate of {listing(self.lost_params)}: some outcome is "
            "predicted perfectly (separation). Their values are arbitrary and have no standard "
            "error; predictions and totals hold. Merge sparse levels or classes, or drop the term."
        )

    def __repr__(self) -> str:
        title = self._spec.title if self._kept is None else self._kept["heading"]["title"]
        return f"<Results of {title}; see .summary()>"

    def _plain_parts(self) -> Plain:
        kept = plain_predictions(self._spec, self._fit, self._quantity)
        linearized = None  # without replicates it is the coefficients' own
        if len(self._fit.stack) > 1:
            with ignoring(SurveyWarning):
                linearized = plain_covariance(self.linearized_cov().to_numpy())
        return super()._plain_parts() | {"predictions": kept, "linearized_cov": linearized}

    def _take_parts(self, parts: Plain) -> None:
        super()._take_parts(parts)
        self._kept_predicting = None
        if "refusal" not in parts["predictions"]:
            self._kept_predicting = KeptPredicting(parts["predictions"], parts.get("imputation"))

    # The summary

    def _heading(self) -> Heading:
        spec = self._spec
        facts = self._facts() | {
            "Units used": count_figure(self.nobs),
            "Dropped (missing)": count_figure(self.n_dropped),
            "Weighted fit": "yes" if spec.weighted else "no",
            "Converged": "yes" if self.converged else "NO",
        }
        if self._covariance_components.components:
            facts["Least df"] = f"{np.nanmin(self._coefficient_df):.1f}"
        design, steps = design_facts(spec.frame.design)
        return Heading(spec.title, facts | self._measures(), design, spec.frame.remarks, steps)

    def _facts(self) -> dict[str, str]:
        """Return the rows of the summary that say what the model is."""
        return {"Outcome": str(self._spec.frame.outcome.name), **self._spec.facts}

    def _measures(self) -> dict[str, str]:
        """Return the rows of the summary that say how much the model explains."""
        if np.isnan(self.fvalue):
            return {}
        return {"F, all slopes": f"{number(self.fvalue)} (p = {self.f_pvalue:.3f})"}

    # The covariance

    @property
    def df_resid(self) -> int:
        """The design's degrees of freedom; the parameters are not subtracted.

        Tests and limits use them, unless the weights meet another survey's totals.
        """
        return self._fit.sample.df

    @cached_property
    def _covariance_components(self) -> CovarianceComponents:
        return covariance.covariance_components(self._fit)

    def linearized_cov(self) -> pd.DataFrame:
        """Return the sandwich ``H^-1 V H^-1``, with V the design variance of the score total.

        On a replicate design V comes from the replicates, with no refit.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", design).fit()
        >>> res.linearized_cov().equals(res.cov_params())
        True
        """
        if self._kept is None:
            cov = covariance.parameter_covariance(self._fit, linearized=True)
        elif self._kept["linearized_cov"] is None:
            cov = self._coefficients.cov
        else:
            cov = matrix_from(self._kept["linearized_cov"])
        return self.cov_params(cov_p=cov)

    def design_effects(self, replace: bool = False) -> pd.Series | pd.DataFrame:
        """Return each coefficient's variance over its variance in a simple random sample.

        Parameters
        ----------
        replace : bool
            Compare with sampling with replacement. Needed if the weights do not add to the
            population size.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", design).fit()
        >>> res.design_effects().round(6).tolist()
        [1.0, 1.0]
        """
        simple = covariance.simple_random_variances(self._fit, self.nobs, replace)
        return self._shaped(self._coefficients.se**2 / simple)

    # Predictions

    def _quantity(self, which: str) -> Quantity:
        return predictions.choose_quantity(self._spec, which)

    @property
    def _predicting(self) -> Predicting:
        if self._kept is None:
            return SamplePredicting(self._spec, self._fit, self._quantity)
        if self._kept_predicting is None:
            raise SurveyError(self._kept["predictions"]["refusal"])
        return self._kept_predicting

    def predict(
        self,
        exog: Frame | ArrayLike | None = None,
        transform: bool = True,
        *,
        which: str = "mean",
        offset: Column = None,
        exposure: Column = None,
    ) -> pd.Series | pd.DataFrame:
        """Return the fitted mean, or the probability of each class.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows, to which the sample's transforms and levels apply. An array is the model
            matrix. The default is the rows used in the fit.
        transform : bool
            If false, a DataFrame is taken as the model matrix too.
        which : {"mean", "linear"}
            "linear" is the linear predictor, with any offset. For an ordered model it is each cut
            point less ``x'b``. A :class:`SurveyAdapter` takes the choices of the model it wraps.
        offset, exposure : column or float, optional
            For a model that has them, in place of their columns.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().simple
        >>> res = sv.SurveyMNLogit.from_formula("band ~ meals", schools, fpc="fpc").fit()
        >>> res.predict({"meals": [10, 90]}).idxmax(axis=1).tolist()
        ['high', 'low']
        """
        predicting = self._predicting
        quantity = predicting.quantity(which)
        return predicting.values(quantity, predicting.rows(exog, transform, offset, exposure))

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted mean, or class probabilities, of the rows used."""
        return self.predict()

    @recorded
    def get_prediction(
        self,
        exog: Frame | ArrayLike | None = None,
        transform: bool = True,
        *,
        which: str = "mean",
        offset: Column = None,
        exposure: Column = None,
    ) -> PredictedMeans:
        """Return predicted means with standard errors, and intervals on the link's scale.

        Parameters
        ----------
        exog : DataFrame or array, optional
            As in :meth:`predict`, as are ``transform``, ``which``, ``offset`` and ``exposure``.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().simple
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", schools, fpc="fpc").fit()
        >>> res.get_prediction({"meals": [10, 90]}).conf_int().shape
        (2, 2)
        """
        predicting = self._predicting
        quantity = predicting.quantity(which)
        rows = predicting.rows(exog, transform, offset, exposure)
        record = predicting.means(which, quantity, rows, self._doubts)
        return PredictedMeans(record, is_of_sample=exog is None)

    # Totals

    @cached_property
    def _assisting_model(self) -> AssistingModel:
        model = self._spec.assisting_model(self._fit)
        return replace(model, remarks=(*model.remarks, *self._doubts))

    def _population(self, population: PopulationLike | None) -> Population:
        default = self._spec.population or getattr(self.model, "population", None)
        return as_population(default if population is None else population)

    @recorded
    def greg_total(
        self,
        domain: Domain = None,
        *,
        population: PopulationLike | None = None,
        variance: GregVariance = "linearized",
    ) -> Estimates:
        """Add the population's predictions and the sample's weighted residuals.

        Nearly unbiased under the design even if the model is wrong. A domain with no sample
        gets its synthetic estimate, and a negative estimate is kept; ``notes`` marks both.

        Parameters
        ----------
        domain : column name or list of them, optional
            Columns of both the sample and the population.
        population : Population or DataFrame, optional
            The default is the model's.
        variance : {"linearized", "residual"}
            "residual" leaves out the uncertainty of the parameters, as Lehtonen and Veijanen's
            eq. 7 does.

        Examples
        --------
        >>> import surveymodels as sv
        >>> api = sv.datasets.load_api()
        >>> design = sv.SurveyDesign(api.stratified, strata="stype", fpc="fpc")
        >>> res = sv.SurveyMNLogit.from_formula("band ~ stype + meals", design).fit()
        >>> res.greg_total("cname", population=api.population).notes["Amador", "low"]
        'negative'
        """
        check_choice("variance", variance, get_args(GregVariance))
        units = self._population(population)
        model = self._assisting_model.for_population(units, must_hold_sample=True)
        return Estimates(greg.greg_total(model, domain, units, known_params=variance == "residual"))

    @recorded
    def hybrid_total(self, domain: Domain = None) -> Estimates:
        """Add the weighted predictions of the sample's rows; this needs no population.

        The variance covers both the weights and the parameters. It is biased if the model is wrong.

        Parameters
        ----------
        domain : column or list of columns, optional

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
        >>> res = sv.SurveyMNLogit.from_formula("band ~ stype + meals", design).fit()
        >>> res.hybrid_total().estimate.sum().round().item()
        6194.0
        """
        return Estimates(hybrid.hybrid_total(self._assisting_model, domain))

    @recorded
    def synthetic_total(
        self, domain: Domain = None, *, population: PopulationLike | None = None
    ) -> Estimates:
        """Add the population's predictions. The standard error does not cover a wrong model.

        Parameters
        ----------
        domain, population
            As in :meth:`greg_total`; the sample need not have the domain columns.

        Examples
        --------
        >>> import surveymodels as sv
        >>> api = sv.datasets.load_api()
        >>> res = sv.SurveyMNLogit.from_formula("band ~ meals", api.simple, fpc="fpc").fit()
        >>> len(res.synthetic_total("cname", population=api.population).se)
        171
        """
        units = self._population(population)
        model = self._assisting_model.for_population(units, must_hold_sample=False)
        return Estimates(synthetic.synthetic_total(model, domain, units))

    def prediction_total(
        self,
        domain: Domain = None,
        *,
        population: PopulationLike | None = None,
        of: Callable[[np.ndarray], ArrayLike] | None = None,
        contains_sample: bool = True,
        members: Label = None,
    ) -> Estimates:
        """Add the observed outcomes of the sample, and predictions for all other units.

        The standard error is that of predicting the true total if the model is right. With an
        area effect, this is the empirical best predictor. Intervals are quantiles of the
        predictive distribution, and whole numbers for counts.

        Parameters
        ----------
        domain, population
            As in :meth:`greg_total`.
        of : callable, optional
            For a Gaussian model: total this function of the model's outcome instead, such as
            ``lambda y: y < np.log(line)`` for the head count under a model of log income.
        contains_sample : bool
            False for a census that does not hold the sampled units, or in which they cannot be
            told. Every unit is then predicted, and the census may lack some sampled areas.
        members : column name, optional
            Count each unit as this many persons who share its outcome, so that ``per_unit()`` is
            a rate by person. Unless ``contains_sample=False``, the sample needs the column too.

        Examples
        --------
        >>> import surveymodels as sv
        >>> api = sv.datasets.load_api()
        >>> res = sv.SurveyMNLogit.from_formula("band ~ meals", api.simple, fpc="fpc").fit()
        >>> res.prediction_total(population=api.population).estimate.sum().round().item()
        6194.0
        """
        units = self._population(population)
        target = prediction.Target.of(units, contains_sample, members)
        model = self._assisting_model.for_population(units, must_hold_sample=contains_sample)
        if of is not None:
            if contents_of(units).known_totals is not None:
                raise SurveyError(
                    "of= is not linear in the covariates, so their totals do not give it. Give a "
                    "Population with a row for each unit, or cell counts."
                )
            model = self._model_of_function(model, of)
        totals = Estimates(self._predicted_total(model, domain, target))
        # Every keyword is stored, since a file that lacks contains_sample has the earlier limits.
        options = {"of": of, "contains_sample": contains_sample, "members": members}
        recipe = Recipe(self, "prediction_total", domain, population=population, **options)
        return with_recipe(totals, recipe)

    def _model_of_function(
        self, model: AssistingModel, function: Callable[[np.ndarray], ArrayLike]
    ) -> AssistingModel:
        """Return the model that predicts a function of the outcome."""
        raise SurveyError("of= needs a SurveyGLM with the Gaussian family and the identity link.")

    def _predicted_total(
        self, model: AssistingModel, domain: Domain, target: prediction.Target
    ) -> Record:
        return prediction.prediction_total(model, domain, target)

    # Margins

    def _averages(self, variance: MarginVariance, domain: Domain) -> DomainAverages:
        check_choice("variance", variance, get_args(MarginVariance))
        is_conditional = variance == "conditional"
        return self._averages_class(self._assisting_model, domain, is_conditional=is_conditional)

    @recorded
    def get_margeff(
        self,
        variables: Label | Sequence[Label] = None,
        method: EffectScale = "dydx",
        *,
        at: At = "overall",
        atexog: Mapping[Label, object] | None = None,
        domain: Domain = None,
        dummy: bool = False,
        variance: MarginVariance = "linearized",
    ) -> Margins:
        """Return marginal effects, by default averaged with the design's weights.

        A numeric variable gets its slope, through every term it is in. A factor gets the change
        from its first level to each other one.

        Parameters
        ----------
        variables : column name or list of them, optional
            The default is every covariate.
        method : {"dydx", "eyex", "dyex", "eydx"}
            "e" takes the logarithm of the prediction (y) or of a numeric variable (x).
        at : {"overall", "mean", "median", "zero"}
            Average over the rows; or evaluate at the mean row of the model matrix, or with each
            variable at its median or at zero. There a factor has its first level, or for "median"
            a level with more than half the weight.
        atexog : dict, optional
            Give some variables one value in every row.
        domain : column or list of columns, optional
        dummy : bool
            Treat numeric variables that are 0 or 1 as factors.
        variance : {"linearized", "conditional"}
            "conditional" treats the covariates' distribution as known, as a median always is.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().simple
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals + stype", schools, fpc="fpc").fit()
        >>> res.get_margeff().estimate.index.tolist()
        ['meals', 'stype[T.H]', 'stype[T.M]']
        """
        covariates = margins.covariates_of(self._spec, self._fit)
        names = None if variables is None else margins.listed(variables)
        is_place = isinstance(variables, str) and variables in get_args(At)
        if is_place and variables not in covariates.names:  # statsmodels has at first
            at = cast(At, variables)
            names = None
        if at == "all":
            raise SurveyError("at='all' is not offered. For chosen rows, use get_prediction().")
        check_choice("at", at, get_args(At))
        check_choice("method", method, get_args(EffectScale))
        fixed = margins.fixed_values(self._spec.frame, atexog)
        averages = self._averages(variance, domain)
        return marginal_effects(
            averages, covariates, fixed, names, dummy=dummy, at=at, scale=method
        )

    @recorded
    def predictive_margins(
        self,
        variable: Label | Sequence[Label] = None,
        values: ArrayLike | Mapping[Label, ArrayLike] | None = None,
        *,
        at: Mapping[Label, object] | None = None,
        domain: Domain = None,
        variance: MarginVariance = "linearized",
    ) -> Margins:
        """Return the weighted mean prediction if everyone had each value of some variables.

        Parameters
        ----------
        variable : column name or list of them, optional
            Several are crossed. With none, every row keeps its own values.
        values : list, or dict of lists by variable, optional
            Needed for a numeric variable; the default for a factor is its levels.
        at : dict, optional
            Give other variables one value in every row.
        domain : column or list of columns, optional
            Average within each domain.
        variance : {"linearized", "conditional"}
            As in :meth:`get_margeff`.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().simple
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals + stype", schools, fpc="fpc").fit()
        >>> res.predictive_margins("stype").estimate.index.tolist()
        ['E', 'H', 'M']
        >>> ax = res.predictive_margins(["meals", "stype"], {"meals": [0, 50, 100]}).plot_profile()
        """
        names, chosen = margins.variables_and_values(variable, values)
        fixed = margins.fixed_values(self._spec.frame, at)
        averages = self._averages(variance, domain)
        covariates = margins.covariates_of(self._spec, self._fit)
        return predictive_margins(averages, covariates, fixed, names, chosen)

    # Comparing models

    @property
    def llf(self) -> float:
        """The weighted pseudo-log-likelihood. Compare models with :meth:`lr_test` or ``aic``."""
        return float(self._spec.row_weights @ self._spec.loglikeobs(self._coefficients.values))

    def lr_test(self, restricted: SurveyResults) -> RaoScottTest:
        """Compare with a nested fit by Rao and Scott's working likelihood-ratio test.

        Parameters
        ----------
        restricted : SurveyResults
            A smaller model of the same kind, on the same rows of the same design.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> small = sv.SurveyGLM.from_formula("api00 ~ meals", design).fit()
        >>> sv.SurveyGLM.from_formula("api00 ~ meals + stype", design).fit().lr_test(small).df
        2
        """
        if not isinstance(restricted, SurveyResults):
            raise comparison.not_a_fit_error(restricted)
        return comparison.likelihood_ratio_test(self._fit, fit_of(restricted), self.scale)

    def weights_test(self) -> ContrastResults:
        """Test whether the weights matter: a Wald test of the weighted against the unweighted fit.

        A small p-value means that sampling is informative or the model is wrong; keep the weights.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", design).fit()
        >>> bool(res.weights_test().pvalue < 0.001)
        True
        """
        return comparison.weights_test(self._fit)

    @property
    def aic(self) -> float:
        """Lumley and Scott's design-based AIC, with the weights scaled to average 1."""
        if not isinstance(self._fit.equation, Likelihood):
            raise NotInModelError("An AIC needs a likelihood. Use wald_test() to compare models.")
        if self._fit.inestimable.any():
            names = listing(self.lost_params)
            raise NotInModelError(f"There is no AIC while {names} is not finite.")
        penalty = 2 * model_choice.effective_parameters(self._fit, self._coefficients, self.scale)
        return self._lack_of_fit() + penalty

    def _lack_of_fit(self) -> float:
        """Return minus twice the log-likelihood, with the weights scaled to average 1."""
        return -2 * self.llf * model_choice.units_per_weight(self._fit)

    def pseudo_rsquared(self, kind: RSquaredKind = "cs") -> float:
        """Return Lumley's design-based pseudo R-squared, against the model with intercepts alone.

        It estimates the value that the whole population would give.

        Parameters
        ----------
        kind : {"cs", "nagelkerke", "mcf"}
            Cox and Snell's; that over its maximum; or McFadden's.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> round(sv.SurveyMNLogit.from_formula("band ~ meals", design).fit().pseudo_rsquared(), 1)
        0.5
        """
        check_choice("kind", kind, get_args(RSquaredKind))
        loglikes = self._mean_loglikes()
        if kind != "cs" and not self._is_discrete:
            raise SurveyError(f"kind={kind!r} is for discrete outcomes. Use kind='cs'.")
        return loglikes.pseudo_rsquared(kind)

    def _mean_loglikes(self) -> MeanLoglikes:
        return model_choice.mean_loglikes(self._spec, self._fit)

    @property
    def _is_discrete(self) -> bool:
        return not (self._spec.frame.outcome.endog % 1 > 0).any()

    # Checking the fit. Residuals are by row, and are not weighted.

    def _fitted(self) -> np.ndarray:
        """Return the fitted values, as rows by values."""
        return np.asarray(self.fittedvalues).reshape(len(self._fit.rows), -1)

    def _unit_variances(self) -> np.ndarray:
        """Return the model's variance of each row's outcome, as rows by values."""
        return diagnostics.unit_variances(self._spec, self._fitted())

    def _by_row(self, values: np.ndarray) -> pd.Series | pd.DataFrame:
        """Label an array of the fit's rows by classes."""
        classes = self._spec.classes
        columns = None if classes is None else classes.levels
        index = self._spec.frame.table.frame.index
        return predictions.labelled(values, index, columns, self._spec.event)

    @property
    def resid_response(self) -> pd.Series | pd.DataFrame:
        """The outcome, or the class indicators, minus the fitted values."""
        return self._by_row(self._spec.outcomes() - self._fitted())

    resid = resid_response

    @property
    def resid_pearson(self) -> pd.Series | pd.DataFrame:
        """The residuals over the model's standard deviation of each outcome."""
        residuals = self._spec.outcomes() - self._fitted()
        return self._by_row(residuals / np.sqrt(self._unit_variances()))

    @property
    def resid_deviance(self) -> pd.Series:
        """The root of minus twice the log of the probability fitted to each row's own class."""
        if not self._spec.is_share:
            raise NotInModelError(advising("This model has no deviance.", self, [RESID, PEARSON]))
        residuals = diagnostics.deviance_residuals(self._spec.outcomes(), self._fitted())
        return pd.Series(residuals, self._spec.frame.table.frame.index, name=self._spec.event)

    resid_dev = resid_deviance

    @property
    def resid_working(self) -> pd.Series:
        """Raise, unless the model is a :class:`SurveyGLM`."""
        reason = "Working residuals need one link function."
        raise NotInModelError(advising(reason, self, [PEARSON]))

    def get_influence(self, observed: object = None) -> RowInfluence:
        """Return how far one unit of each row moves the coefficients.

        Its ``summary_frame()`` has ``weight``; ``cooks_d``, the squared move in the metric of
        ``cov_params()`` over the number of coefficients; and each coefficient's move in standard
        errors, as ``dfb_name``.

        Parameters
        ----------
        observed : ignored
            The information is the one that the standard errors use.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", design).fit()
        >>> res.get_influence().summary_frame().columns.tolist()
        ['weight', 'cooks_d', 'dfb_Intercept', 'dfb_meals']
        >>> axes = res.plot_influence(), res.plot_residuals()
        """
        return row_influence(self._spec, self._fit, self._coefficients)

    def plot_influence(self, labelled: int = 5, ax: Axes | None = None) -> Axes:
        """Draw each row's Cook's distance against its weight, and return the axes.

        Parameters
        ----------
        labelled : int
            How many of the most influential rows get their index label.
        ax : Axes, optional
        """
        return self.get_influence().plot_influence(labelled, ax)

    def plot_residuals(self, label: Label = None, ax: Axes | None = None) -> Axes:
        """Draw Pearson residuals against fitted values, with areas in proportion to the weights.

        The line joins their weighted means in groups of equal weight.

        Parameters
        ----------
        label : class, optional
            For a model of several classes; the default is the last.
        ax : Axes, optional
        """
        fitted = self._fitted()
        residuals = np.asarray(self.resid_pearson).reshape(fitted.shape)
        return diagnostics.plot_residuals(self._spec, fitted, residuals, label, ax)

    def gof(self, *, groups: int | None = None) -> ContrastResults:
        """Test the fit of a model of classes, by the weighted residuals in groups of like risk.

        It is a design-based Hosmer-Lemeshow test: an adjusted Wald F, as Archer and Lemeshow's,
        whose covariance also allows for the estimation of the coefficients.

        Parameters
        ----------
        groups : int, optional
            The default is 10, or fewer where the design has few degrees of freedom.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> res = sv.SurveyMNLogit.from_formula("awards ~ api00", design).fit()
        >>> bool(res.gof(groups=5).pvalue > 0.01)
        True
        """
        groups = diagnostics.risk_groups(self._spec, groups)
        return grouped_residual_test(self._assisting_model, groups)


def specification_of(results: SurveyResults) -> Specification:
    """Return what the fitted model is."""
    return results._spec  # noqa: SLF001


def fit_of(results: SurveyResults) -> Fit:
    """Return the parameters as a statistic of the design."""
    return results._fit  # noqa: SLF001
