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
from surveymodels.models.fay_herriot import areas
from surveymodels.models.fay_herriot.results import FayHerriotResults
from surveymodels.models.specification.parameters import Parameters
from surveymodels.persistence.storage import Recipe, Stored, recorded, with_recipe
from surveymodels.typing import Column, Frame, Label

_LEAST_SCALE = 1e-300  # lets a column of zeros be scaled like the others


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
        outcome, terms = _outcome_and_terms(formula, table.frame.columns)

        self.endog = table.numbers(outcome)
        self.endog_names = str(outcome)
        has_estimate = ~np.isnan(self.endog)
        _check_direct_estimates(data, outcome, has_estimate)

        # The columns are learned on the areas that are fitted, and then built for all.
        fitted_rows = np.flatnonzero(has_estimate)
        predictors, _ = learn_matrix(terms, formula.namespace, table, fitted_rows, freq=None)
        self.exog = dense(predictors.encode(table).matrix())
        self.exog_names = predictors.names
        self._parameters = Parameters(pd.Index(predictors.names), predictors.terms[0])
        _check_estimable(self.exog[has_estimate], predictors.names)
        _warn_of_zero_variances(data, has_estimate)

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
            outcome, _ = _outcome_and_terms(formula, columns)
            area_data = areas.of_estimates(data, covariates, outcome)
        elif isinstance(data, Estimates) or covariates is not None:
            raise SurveyError("Give a frame with variance=, or Estimates with covariates=.")
        else:
            area_data = areas.of_frame(data, variance)
            formula = capture(formula, area_data.table.frame.columns)

        model = cls(formula, area_data)
        recipe = Recipe(
            cls, "from_formula", formula, data, variance=variance, covariates=covariates
        )
        return with_recipe(model, recipe)

    @recorded
    def fit(self) -> FayHerriotResults:
        """Estimate the variance of the area effects by restricted maximum likelihood."""
        return FayHerriotResults(
            model=self,
            title=f"FayHerriot: {self.formula}",
            parameters=self._parameters,
            endog=self.endog,
            exog=self.exog,
            areas=self._areas,
            outcome=self.endog_names,
        )

    def __repr__(self) -> str:
        return f"FayHerriot({self.formula!r})"


def _outcome_and_terms(formula: str, columns: pd.Index) -> tuple[Label, list[Term]]:
    """Return the name of the column left of the ~, and the terms on the right."""
    left, right = syntax.parse(formula, list(columns))
    has_one_factor = len(left) == 1 and len(left[0]) == 1
    outcome = syntax.bare_column(left[0][0]) if has_one_factor else None
    if outcome is None or not right:
        raise SurveyError(
            f"{str(formula)!r} must have a plain column left of the ~, since the variances are "
            "those of its own scale, and a term on the right. Transform the estimates first."
        )
    return outcome, right


def _check_direct_estimates(data: areas.AreaData, outcome: Label, has_estimate: np.ndarray) -> None:
    """Refuse an estimate that is infinite, or whose variance is missing or negative."""
    table = data.table
    variances = data.variances
    table.finite(outcome, "y", "Correct it, or set it missing.", has_estimate)
    remedy = "Give the square of the standard error, or set the estimate missing."
    table.refuse(has_estimate & ~np.isfinite(variances), "variance", "missing", remedy)
    table.refuse(has_estimate & (variances < 0), "variance", "negative", remedy, variances)


def _check_estimable(x: np.ndarray, names: list[str]) -> None:
    """Refuse too few areas for the coefficients and the area variance, and collinear columns."""
    n_areas, n_coefficients = x.shape
    if n_areas <= n_coefficients + 1:
        raise SurveyError(
            f"{n_areas} areas with an estimate are too few for {n_coefficients} coefficients."
        )
    scaled = x / (np.abs(x).max(axis=0) + _LEAST_SCALE)
    if np.linalg.matrix_rank(scaled) < n_coefficients:
        raise SurveyError(f"The columns {listing(names, 10)} are collinear. Drop a term.")


def _warn_of_zero_variances(data: areas.AreaData, has_estimate: np.ndarray) -> None:
    """Warn of a variance of zero in a frame. One that is left from ``Estimates`` is a census's."""
    is_exact = has_estimate & (data.variances == 0)
    is_from_frame = data.n_units is None
    if is_from_frame and is_exact.any():
        warn(
            f"The sampling variance is 0 at {listing(data.table.frame.index[is_exact])}, so those "
            "estimates count as exact. If that comes of one unit or of answers that are all "
            "alike, give a pooled variance instead.",
            DataWarning,
        )
