"""The area-level model, for users who have no unit-level data."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Self, get_args

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.formula import syntax
from surveymodels.data.formula.syntax import Term
from surveymodels.data.namespace import Formula, capture
from surveymodels.design.base import Design, read_table
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import check_choice, counted, listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.results.estimate_table import record_of
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.areas.area_binomial import Rates, fit_binomial
from surveymodels.fitting.areas.area_level import AreaLevelFit, fit_normal
from surveymodels.fitting.areas.area_spatial import fit_spatial
from surveymodels.linalg.matrices import Sparse
from surveymodels.models.fay_herriot import areas
from surveymodels.models.fay_herriot.areas import Link
from surveymodels.models.fay_herriot.neighbors import Neighbors, spatial_weights
from surveymodels.models.fay_herriot.regression import AreaRegression, Covariates, RightSide
from surveymodels.models.fay_herriot.results import FayHerriotResults
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.persistence.storage import Recipe, Stored, recorded, with_recipe
from surveymodels.typing import Column, Frame, Label

_LEAST_SCALE = 1e-300  # lets a column of zeros be scaled like the others
_VANISHED = 1e-6  # an area variance under this share of the median sampling variance
_RANDOM_INTERCEPT = re.compile(r"[~+]\s*\(\s*[01]\s*(\+[^|()]*)?\|")  # as in (1 | area)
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
        data: areas.AreaData,
        link: Link = "identity",
        neighbors: Neighbors | None = None,
    ) -> None:
        if not isinstance(data, areas.AreaData):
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
        _check_estimable(self.exog[has_estimate], self.exog_names)
        if link == "logit":
            _check_rates_vary(self.endog / (data.whole or 1), self.exog, self.exog_names)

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
            area_data = areas.of_estimates(record_of(data), covariates, outcome, link, smooth)
        elif isinstance(data, Estimates) or covariates is not None:
            raise SurveyError(
                "Give a frame with variance=, or Estimates with covariates=. Estimates know their "
                "variances and sample sizes, and a frame holds its own covariates."
            )
        else:
            table = read_table(data)
            formula = capture(formula, table.frame.columns)
            outcome, _ = _outcome_and_terms(formula, table.frame.columns)
            area_data = areas.of_frame(table, outcome, variance, n, link, smooth)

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
            neighbors=neighbors.copy() if sparse.issparse(neighbors) else neighbors,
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
            fit = _fit_rates(endog, covariates, data)
        else:
            fit, data = _fit_means(endog - self._offset, covariates.x, data, self._weights)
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
    if _RANDOM_INTERCEPT.search(formula):
        raise SurveyError(_NO_RANDOM_TERMS)
    left, right = syntax.parse(formula, list(columns))
    has_one_factor = len(left) == 1 and len(left[0]) == 1
    outcome = syntax.bare_column(left[0][0]) if has_one_factor else None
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


def _check_estimable(x: np.ndarray, names: list[str]) -> None:
    """Refuse too few areas for the coefficients and the area variance, and collinear columns."""
    n_areas, n_coefficients = x.shape
    if not n_coefficients:
        raise SurveyError("The formula has no coefficient to estimate. Keep its intercept.")
    if n_areas <= n_coefficients + 1:
        raise SurveyError(
            f"{n_areas} areas with an estimate are too few for {n_coefficients} coefficients."
        )
    if not _has_full_rank(x):
        raise SurveyError(f"The columns {listing(names, 10)} are collinear. Drop a term.")


def _scaled(x: np.ndarray) -> np.ndarray:
    return x / (np.abs(x).max(axis=0) + _LEAST_SCALE)


def _has_full_rank(x: np.ndarray) -> bool:
    return bool(np.linalg.matrix_rank(_scaled(x)) == x.shape[1])


def _check_rates_vary(rates: np.ndarray, x: np.ndarray, names: list[str]) -> None:
    """Refuse a logit model that the rates between 0 and 1 do not pin down."""
    is_inside = (rates > 0) & (rates < 1)
    if is_inside.sum() <= len(names):
        raise SurveyError(
            f"The rate lies between 0 and 1 in {counted(is_inside.sum(), 'area')}, too few for "
            f"{counted(len(names), 'coefficient')} and an area variance. Use fewer terms or "
            "larger areas."
        )
    free_directions = linalg.null_space(np.linalg.qr(_scaled(x[is_inside]), mode="r"))
    if free_directions.size:
        is_free = ~np.isclose(free_directions, 0).all(axis=1)
        raise SurveyError(
            f"The coefficients of {listing(np.array(names)[is_free])} rest on rates of 0 or 1 "
            "alone, and may be infinite. Merge those areas' level with another, or drop the term."
        )


def _fit_rates(endog: np.ndarray, covariates: Covariates, data: areas.AreaData) -> AreaLevelFit:
    has_estimate = ~np.isnan(endog)
    rates = np.clip(np.nan_to_num(endog / (data.whole or 1)), 0, 1)
    return fit_binomial(Rates(rates, np.where(has_estimate, data.sizes, 0), *covariates))


def _fit_means(
    y: np.ndarray, x: np.ndarray, data: areas.AreaData, weights: Sparse | None
) -> tuple[AreaLevelFit, areas.AreaData]:
    """Fit the normal model, and return the areas with any further remark.

    If the area variance vanishes, exact estimates have all the weight: the regression is forced
    through them, and the other areas' errors vanish too.
    """

    def fitted_to(is_fitted: np.ndarray) -> AreaLevelFit:
        if weights is None:
            return fit_normal(y, x, data.variances, is_fitted, averages=data.is_smoothed)
        return fit_spatial(y, x, data.variances, is_fitted, weights)

    has_estimate = ~np.isnan(y)
    fit = fitted_to(has_estimate)
    is_exact = has_estimate & (data.variances == 0)
    has_error = has_estimate & ~is_exact
    if not (is_exact.any() and has_error.any()):
        return fit, data
    if fit.best.variance > _VANISHED * np.median(data.variances[has_error]):
        return fit, data

    exact_areas = listing(data.table.frame.index[is_exact])
    is_suspect = (y[is_exact] == 0).any() or pd.Series(y[is_exact]).duplicated().any()
    if is_suspect and not data.is_from_estimates:
        refuse_unless_loading(
            f"The estimates of {exact_areas} have a sampling variance of 0, and would pull every "
            "other area to the regression through them, with almost no error. For rates, give "
            "link='logit' and the sample sizes as n=. For other estimates, n= pools the variances."
        )
        return fit, data
    if has_error.sum() <= x.shape[1] + 1 or not _has_full_rank(x[has_error]):
        return fit, data
    remark = (
        f"The exact estimates of {exact_areas} are kept, but are left out of the fit: with an area "
        "variance of zero they would decide the regression alone."
    )
    return fitted_to(has_error), replace(data, notes=data.notes.remarking(remark))
