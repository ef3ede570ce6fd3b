"""The area-level model, for users who have no unit-level data."""

from __future__ import annotations

import copy
import re
from typing import Self, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.formula import factor_syntax, syntax
from surveymodels.data.formula.syntax import Term
from surveymodels.data.namespace import Formula, capture
from surveymodels.design.base import Design, read_table
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import check_choice
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.results.estimate_table import record_of
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.models.fay_herriot import fits
from surveymodels.models.fay_herriot.areas import AreaData, Link
from surveymodels.models.fay_herriot.from_estimates import of_estimates
from surveymodels.models.fay_herriot.from_frame import of_frame
from surveymodels.models.fay_herriot.neighbors import Neighbors, spatial_weights
from surveymodels.models.fay_herriot.regression import AreaRegression, Covariates, RightSide
from surveymodels.models.fay_herriot.results import FayHerriotResults
from surveymodels.persistence.storage import Recipe, Stored, recorded, with_recipe
from surveymodels.typing import Column, Frame, Label

_RANDOM_SLOPE = re.compile(r"\(?[\w\s]+\|[\w\s]+\)?")  # as x | area, unless that is a logical or
_NO_RANDOM_TERMS = (
    "FayHerriot gives every area an effect by itself, so leave out the term with |. Other "
    "groupings can be fixed terms."
)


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

    def __init__(
        self,
        formula: Formula,
        data: AreaData,
        link: Link = "identity",
        neighbors: Neighbors | None = None,
    ) -> None:
        if not isinstance(data, AreaData):
            raise TypeError("Build the model with FayHerriot.from_formula.")
        table = data.table
        self.formula = str(formula)
        self._areas = data
        self._link = link
        outcome, terms = _outcome_and_terms(formula, table.frame.columns)

        self.endog = table.numbers(outcome)
        self.endog_names = str(outcome)
        has_estimate = ~np.isnan(self.endog)

        # The columns are learned on the areas that are fitted, and then built for all.
        fitted_rows = np.flatnonzero(has_estimate)
        try:
            self._right_side = RightSide.learned(terms, formula.namespace, table, fitted_rows)
        except SurveyError as error:
            if any(_RANDOM_SLOPE.fullmatch(code) for term in terms for code in term):
                raise SurveyError(_NO_RANDOM_TERMS) from error
            raise
        self.exog, self._offset = self._right_side.encode(table)
        self.exog_names = self._right_side.predictors.names
        fits.check_estimable(self.exog[has_estimate], self.exog_names)
        if link == "logit":
            fits.check_rates_vary(self.endog / (data.whole or 1), self.exog, self.exog_names)

        self._weights = None
        if neighbors is not None:
            self._weights = spatial_weights(neighbors, table.frame.index, data.given_rows)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame | Estimates,
        *,
        variance: Column = None,
        covariates: Frame | None = None,
        n: Column = None,
        link: Link = "identity",
        neighbors: Neighbors | None = None,
        smooth: bool | None = None,
    ) -> Self:
        """Build the model from a frame of areas, or from direct estimates and their covariates.

        Parameters
        ----------
        formula : str
            The outcome is a column of direct estimates, missing where an area has no sample.
            With ``Estimates`` it only names them. A term ``offset(x)`` has the coefficient 1.
        data : DataFrame or Estimates
            One row an area, labelled by its index; or the result of ``sv.mean`` by area.
        variance : column
            With a frame: the sampling variances.
        covariates : DataFrame
            With ``Estimates``: a row for each area to predict, with the area as a column or as the
            index.
        n : column, optional
            With a frame: the sample sizes, by which the variances are smoothed. With
            ``link="logit"`` and no ``variance``, they are taken as effective sample sizes.
        link : {"identity", "logit"}
            "logit" models rates, 0 and 1 included, by a binomial likelihood.
        neighbors : DataFrame, array or sparse matrix, optional
            Pairs of areas in two columns, each pair once; or a matrix of weights, in the order of
            the frame's rows unless it has labels. The effects of neighbours are then correlated.
        smooth : bool, optional
            Whether to smooth every sampling variance, or none. By default those of ``Estimates``
            are smoothed where they are unstable, and those of a frame if it has ``n``. An area
            whose sample shows no variance gets one from the others even if this is false.

        Examples
        --------
        >>> import surveymodels as sv
        >>> areas = {"rate": [0, 0.1, 0.05, 0.3, 0.2, 0.6], "x": range(6), "n": [20] * 6}
        >>> model = sv.FayHerriot.from_formula("rate ~ x", areas, n="n", link="logit")
        >>> bool((model.fit().eblup().conf_int() > 0).all(axis=None))
        True
        """
        _check_options(link, neighbors, smooth)
        if isinstance(data, Design):
            raise TypeError("Give the direct estimates, as sv.mean(design, y, domain=area) does.")
        if isinstance(data, Estimates) and variance is None and n is None:
            columns = as_frame({} if covariates is None else covariates, "covariates").columns
            formula = capture(formula, columns)
            outcome, _ = _outcome_and_terms(formula, columns)
            area_data = of_estimates(record_of(data), covariates, outcome, link, smooth)
        elif isinstance(data, Estimates) or covariates is not None:
            raise SurveyError(
                "Give a frame with variance=, or Estimates with covariates=. Estimates know their "
                "variances and sample sizes, and a frame holds its own covariates."
            )
        else:
            table = read_table(data)
            formula = capture(formula, table.frame.columns)
            outcome, _ = _outcome_and_terms(formula, table.frame.columns)
            area_data = of_frame(table, outcome, variance, n, link, smooth)

        model = cls(formula, area_data, link, neighbors)
        recipe = Recipe(
            cls,
            "from_formula",
            formula,
            data,
            variance=variance,
            covariates=covariates,
            n=n,
            link=link,
            neighbors=copy.deepcopy(neighbors) if sparse.issparse(neighbors) else neighbors,
            smooth=smooth,
        )
        return with_recipe(model, recipe)

    @recorded
    def fit(self) -> FayHerriotResults:
        """Fit by restricted maximum likelihood; with a logit link, by maximum likelihood."""
        data = self._areas
        covariates = Covariates(self.exog.copy(), self._offset)
        endog = self.endog.copy()
        if self._link == "logit":
            fit = fits.fit_rates(endog, covariates, data)
        else:
            fit, data = fits.fit_means(endog - self._offset, covariates.x, data, self._weights)
        return FayHerriotResults(
            model=self,
            title=f"FayHerriot: {self.formula}",
            fit=fit,
            regression=AreaRegression(self._right_side, self._link, fit.best, fit.averaged),
            endog=endog,
            covariates=covariates,
            areas=data,
            outcome=self.endog_names,
        )

    def __repr__(self) -> str:
        return f"FayHerriot({self.formula!r})"


def _outcome_and_terms(formula: str, columns: pd.Index) -> tuple[Label, list[Term]]:
    """Return the name of the column left of the ~, and the terms on the right."""
    if syntax.has_random_intercept(formula):
        raise SurveyError(_NO_RANDOM_TERMS)
    left, right = syntax.parse(formula, list(columns))
    has_one_factor = len(left) == 1 and len(left[0]) == 1
    outcome = factor_syntax.bare_column(left[0][0]) if has_one_factor else None
    if outcome is None or not right:
        raise SurveyError(
            f"{str(formula)!r} must have a plain column left of the ~, since the variances are "
            "those of its own scale, and a term on the right. Transform the estimates first."
        )
    return outcome, right


def _check_options(link: Link, neighbors: Neighbors | None, smooth: bool | None) -> None:
    check_choice("link", link, get_args(Link))
    check_choice("smooth", smooth, (None, True, False))
    if link == "logit" and neighbors is not None:
        raise SurveyError(
            "The spatial model is for the identity link. Leave out link=, or leave out neighbors= "
            "and give the model regions or the neighbours' mean covariates as terms."
        )
