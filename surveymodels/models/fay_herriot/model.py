"""The area-level model, for users who have no unit-level data."""

from __future__ import annotations

from typing import Self

import numpy as np
import pandas as pd

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.formula import syntax
from surveymodels.data.formula.predictors import learn_matrix
from surveymodels.data.formula.syntax import Term
from surveymodels.data.namespace import Formula, capture
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import dense
from surveymodels.models.base.parameters import Parameters
from surveymodels.models.fay_herriot import areas
from surveymodels.models.fay_herriot.results import FayHerriotResults
from surveymodels.persistence.storage import Recipe, Stored, recorded, with_recipe
from surveymodels.typing import Column, Frame, Label


@public_methods
class FayHerriot(Stored):
    """Fay and Herriot's model: a regression of direct estimates, with a normal effect an area.

    Build it with :meth:`from_formula`.

    Examples
    --------
    >>> import surveymodels as sv
    >>> api = sv.datasets.load_api()
    >>> direct = sv.mean(sv.SurveyDesign(api.simple, fpc="fpc"), "api00", domain="cname")
    >>> counties = api.population.groupby("cname")[["meals"]].mean()
    >>> res = sv.FayHerriot.from_formula("api00 ~ meals", direct, covariates=counties).fit()
    >>> len(direct.se), len(res.eblup().se)
    (38, 57)
    """

    def __init__(self, formula: Formula, data: areas.AreaData) -> None:
        if not isinstance(data, areas.AreaData):
            raise TypeError("Build the model with FayHerriot.from_formula.")
        table = data.table
        self.formula = str(formula)
        self._areas = data
        self._outcome, terms = _sides(formula, table.frame.columns)
        self.endog = table.numbers(self._outcome)
        self._seen = seen = ~np.isnan(self.endog)
        table.finite(self._outcome, "y", "Correct it, or set it missing.", seen)
        remedy = "Give the square of the standard error, or set the estimate missing."
        table.refuse(seen & ~np.isfinite(data.variances), "variance", "missing", remedy)
        table.refuse(seen & (data.variances < 0), "variance", "negative", remedy, data.variances)
        predictors, _ = learn_matrix(terms, formula.namespace, table, np.flatnonzero(seen), None)
        self.exog = dense(predictors.encode(table).matrix())
        self.exog_names = predictors.names
        self.endog_names = str(self._outcome)
        self._parameters = Parameters(pd.Index(predictors.names), predictors.terms[0])
        x = self.exog[seen]
        if len(x) <= x.shape[1] + 1:
            raise SurveyError(
                f"{len(x)} areas with an estimate are too few for {x.shape[1]} coefficients."
            )
        if np.linalg.matrix_rank(x / (np.abs(x).max(axis=0) + 1e-300)) < x.shape[1]:
            raise SurveyError(
                f"The columns {listing(predictors.names, 10)} are collinear. Drop a term."
            )
        exact = seen & (data.variances == 0)
        if exact.any() and data.units is None:
            warn(
                f"The sampling variance is 0 at {listing(table.frame.index[exact])}, so those "
                "estimates count as exact. If that comes of one unit or of answers that are all "
                "alike, give a pooled variance instead.",
                DataWarning,
            )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame | Estimates,
        *,
        variance: Column = None,
        covariates: Frame | None = None,
    ) -> Self:
        """Build the model from a frame of areas, or from direct estimates and their covariates.

        Parameters
        ----------
        formula : str
            The outcome is a column of direct estimates, missing where an area has no sample.
            With ``Estimates`` it only names them.
        data : DataFrame or Estimates
            One row an area, labelled by its index; or the result of ``sv.mean`` by area.
        variance : column
            With a frame: the sampling variances.
        covariates : DataFrame
            With ``Estimates``: a row for each area to predict, with the area as a column or as the
            index. An area whose sample shows no variance gets one pooled from the others.
        """
        if isinstance(data, Estimates) and variance is None:
            columns = as_frame({} if covariates is None else covariates).columns
            formula = capture(formula, columns)
            found = areas.of_estimates(data, covariates, _sides(formula, columns)[0])
        elif isinstance(data, Estimates) or covariates is not None:
            raise SurveyError("Give a frame with variance=, or Estimates with covariates=.")
        else:
            found = areas.of_frame(data, variance)
            formula = capture(formula, found.table.frame.columns)
        model = cls(formula, found)
        recipe = Recipe(
            cls, "from_formula", formula, data, variance=variance, covariates=covariates
        )
        return with_recipe(model, recipe)

    @recorded
    def fit(self) -> FayHerriotResults:
        """Estimate the variance of the area effects by restricted maximum likelihood."""
        title = f"FayHerriot: {self.formula}"
        return FayHerriotResults(
            self, title, self._parameters, self.endog, self.exog, self._areas, self.endog_names
        )

    def __repr__(self) -> str:
        return f"FayHerriot({self.formula!r})"


def _sides(formula: str, columns: pd.Index) -> tuple[Label, list[Term]]:
    left, right = syntax.parse(formula, list(columns))
    outcome = syntax.bare_column(left[0][0]) if len(left) == 1 == len(left[0]) else None
    if outcome is None or not right:
        raise SurveyError(
            f"{str(formula)!r} must have a plain column left of the ~, since the variances are "
            "those of its own scale, and a term on the right. Transform the estimates first."
        )
    return outcome, right
