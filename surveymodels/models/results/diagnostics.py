"""Residuals, the influence of single rows, and the test of fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.columns.labels import position_of
from surveymodels.display import plotting
from surveymodels.errors import NotInModelError, SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.public_calls import public_methods
from surveymodels.inference.grouped_fit import grouped_residual_test
from surveymodels.linalg.matrices import quadratic_diagonal, symmetric_solver
from surveymodels.models.results.predictions import PredictionMethods
from surveymodels.models.results.row_influence import RowInfluence
from surveymodels.typing import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public_methods
class Diagnostics(PredictionMethods):
    """The diagnostics of :class:`SurveyResults`. Residuals are by row, and are not weighted."""

    def _fitted(self) -> np.ndarray:
        return np.asarray(self.fittedvalues).reshape(len(self._fit.rows), -1)

    def _unit_variances(self) -> np.ndarray:
        """Return the model's variance of each row's outcome, as rows by values."""
        fitted = self._fitted()
        if self._spec.is_share:
            fitted = self._spec.mean.as_shares(fitted.T).T
            return fitted * (1 - fitted)
        squares = (self._spec.outcomes() - fitted) ** 2
        seen = ~np.isnan(squares[:, 0])
        return np.full(
            fitted.shape, np.average(squares[seen, 0], weights=self._spec.row_weights[seen])
        )

    @property
    def resid_response(self) -> pd.Series | pd.DataFrame:
        """The outcome, or the class indicators, minus the fitted values."""
        return self._labelled(
            self._spec.outcomes() - self._fitted(), self._spec.frame.table.frame.index
        )

    resid = resid_response

    @property
    def resid_pearson(self) -> pd.Series | pd.DataFrame:
        """The residuals over the model's standard deviation of each outcome."""
        residuals = (self._spec.outcomes() - self._fitted()) / np.sqrt(self._unit_variances())
        return self._labelled(residuals, self._spec.frame.table.frame.index)

    @property
    def resid_deviance(self) -> pd.Series:
        """The root of minus twice the log of the probability fitted to each row's own class."""
        if not self._spec.is_share:
            raise NotInModelError("This model has no deviance. Use resid or resid_pearson.")
        outcomes = self._spec.outcomes()
        fitted = self._fitted()
        if fitted.shape[1] == 1:
            found = (2 * outcomes - 1) * np.sqrt(-2 * np.log(1 - np.abs(outcomes - fitted)))
        else:
            found = np.sqrt(-2 * np.log((outcomes * fitted).sum(axis=1, keepdims=True)))
        return pd.Series(found[:, 0], self._spec.frame.table.frame.index, name=self._spec.event)

    resid_dev = resid_deviance

    @property
    def resid_working(self) -> pd.Series:
        """Raise, unless the model is a :class:`SurveyGLM`."""
        raise NotInModelError("Working residuals need one link function. Use resid_pearson.")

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
        fit = self._fit
        kept = ~np.isnan(self._bse)
        entries = float(len(fit.rows)) * len(kept)
        check_size("Rows times parameters", entries, MAX_MATRIX_ENTRIES // 3, "Fit on a subset.")
        weights = self._spec.row_weights / fit.sample.freq[fit.rows]
        parts = fit.params(linearized=True).influence().parts
        moves = sum(part.expand(part.basis_rows(fit.rows)) for part in parts) * weights[:, None]
        metric = symmetric_solver(self._cov[np.ix_(kept, kept)])
        distance = quadratic_diagonal(moves[:, kept], metric) / kept.sum()
        index = self._spec.frame.table.frame.index
        names = self._parameters.names
        table = pd.DataFrame(moves / self._bse, index, [f"dfb_{name}" for name in names])
        table.insert(0, "cooks_d", distance)
        table.insert(0, "weight", fit.sample.per_unit(fit.sample.weights)[fit.rows])
        return RowInfluence(table, int(kept.sum()), self.df_resid)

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
        classes = self._spec.classes
        name = self._spec.event
        at = -1
        if classes is not None:
            at = at if label is None else position_of(label, classes.levels, "The class")
            name = f"{name} = {classes.levels[at]}"
        fitted = self._fitted()
        residuals = np.asarray(self.resid_pearson).reshape(fitted.shape)[:, at]
        weights = np.abs(self._fit.sample.weights[self._fit.rows])
        seen = np.isfinite(residuals)
        ax = plotting.weighted_scatter(fitted[seen, at], residuals[seen], weights[seen], ax)
        ax.set(xlabel=plotting.text(f"fitted {name}"), ylabel="Pearson residual")
        return ax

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
        if not self._spec.is_share or self._fit.has_area_effects:
            raise SurveyError(
                "gof() is for a binary or class outcome with no area effect. Use plot_residuals(), "
                "or check_areas() for an area effect."
            )
        if groups is None:
            cells = 2 * self.df_resid // 3
            groups = int(np.clip(cells // max(self._spec.mean.width - 1, 1), 3, 10))
        if groups < 3:
            raise SurveyError(f"groups={groups} must be at least 3.")
        return grouped_residual_test(self._predictions, groups)
