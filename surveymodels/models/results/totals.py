"""The model-assisted totals that every fit offers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import check_choice
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.assisted.model import Predictions
from surveymodels.estimation.population.population import Population, PopulationLike, as_population
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.models.results.core import ResultsCore
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Domain


@public_methods
class TotalMethods(ResultsCore):
    """The totals of :class:`SurveyResults`."""

    def _population(self, population: PopulationLike | None) -> Population:
        default = self._spec.population or getattr(self.model, "population", None)
        return as_population(default if population is None else population)

    def _over(self, population: Population, *, with_sample: bool) -> Predictions:
        """Return the predictions for a population, which ``with_sample`` must hold the sample."""
        return self._predictions

    def _of_function(
        self, predictions: Predictions, of: Callable[[np.ndarray], ArrayLike]
    ) -> Predictions:
        raise SurveyError("of= needs a SurveyGLM with the Gaussian family and the identity link.")

    @recorded
    def greg_total(
        self,
        domain: Domain = None,
        *,
        population: PopulationLike | None = None,
        variance: str = "linearized",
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
        check_choice("variance", variance, ("linearized", "residual"))
        known = self._population(population)
        predictions = self._over(known, with_sample=True)
        return Estimates(predictions.greg(domain, known, variance == "residual"))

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
        return Estimates(self._predictions.hybrid(domain))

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
        known = self._population(population)
        return Estimates(self._over(known, with_sample=False).synthetic(domain, known))

    @recorded
    def prediction_total(
        self,
        domain: Domain = None,
        *,
        population: PopulationLike | None = None,
        of: Callable[[np.ndarray], ArrayLike] | None = None,
    ) -> Estimates:
        """Add the observed outcomes of the sample, and predictions for all other units.

        The standard error is that of predicting the true total if the model is right. With an
        area effect, this is the empirical best predictor.

        Parameters
        ----------
        domain, population
            As in :meth:`greg_total`.
        of : callable, optional
            For a Gaussian model: total this function of the model's outcome instead, such as
            ``lambda y: y < np.log(line)`` for the head count under a model of log income.

        Examples
        --------
        >>> import surveymodels as sv
        >>> api = sv.datasets.load_api()
        >>> res = sv.SurveyMNLogit.from_formula("band ~ meals", api.simple, fpc="fpc").fit()
        >>> res.prediction_total(population=api.population).estimate.sum().round().item()
        6194.0
        """
        known = self._population(population)
        predictions = self._over(known, with_sample=True)
        if of is not None:
            predictions = self._of_function(predictions, of)
        return Estimates(predictions.prediction(domain, known))
