"""Averages of the predictions, and of their slopes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import check_choice
from surveymodels.errors.public_calls import public_methods
from surveymodels.inference import margins
from surveymodels.inference.margin_results import Margins
from surveymodels.models.results.core import ResultsCore
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Domain, Label


@public_methods
class MarginMethods(ResultsCore):
    """The margins of :class:`SurveyResults`."""

    def _averages(
        self, variance: str, domain: Domain, fixed: Mapping[Label, object] | None
    ) -> margins.Averages:
        check_choice("variance", variance, ("linearized", "conditional"))
        frame = self._spec.frame
        # statsmodels' atexog is by the position of a column.
        setting = {
            frame.names[key]
            if isinstance(key, int) and key not in frame.covariates and key < frame.width
            else key: value
            for key, value in (fixed or {}).items()
        }
        if any(np.ndim(cast(ArrayLike, value)) for value in setting.values()):
            raise SurveyError(
                "Give each variable one value. For several, use predictive_margins()."
            )
        return margins.Averages(
            self._predictions, frame.table, frame.covariates, variance, domain, setting
        )

    @recorded
    def get_margeff(
        self,
        variables: Label | Sequence[Label] = None,
        method: str = "dydx",
        *,
        at: str = "overall",
        atexog: Mapping[Label, object] | None = None,
        domain: Domain = None,
        dummy: bool = False,
        variance: str = "linearized",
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
        names = None if variables is None else _listed(variables)
        if isinstance(variables, str) and variables in set(margins.AT) - set(
            self._spec.frame.covariates
        ):
            names, at = None, str(variables)  # statsmodels has at first
        if at == "all":
            raise SurveyError("at='all' is not offered. For chosen rows, use get_prediction().")
        check_choice("at", at, margins.AT)
        check_choice("method", method, ("dydx", "eyex", "dyex", "eydx"))
        return self._averages(variance, domain, atexog).effects(names, dummy, at, method)

    @recorded
    def predictive_margins(
        self,
        variable: Label | Sequence[Label] = None,
        values: ArrayLike | Mapping[Label, ArrayLike] | None = None,
        *,
        at: Mapping[Label, object] | None = None,
        domain: Domain = None,
        variance: str = "linearized",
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
        names = [] if variable is None else _listed(variable)
        if isinstance(values, Mapping):
            names = list(dict.fromkeys([*names, *values]))
        elif values is not None and len(names) != 1:
            raise SurveyError("With several variables, give values as a dict by variable.")
        given = [values.get(name) if isinstance(values, Mapping) else values for name in names]
        return self._averages(variance, domain, at).margins(names, given)


def _listed(names: Label | Sequence[Label]) -> list[Label]:
    return [names] if np.isscalar(names) else list(cast(Sequence[Label], names))
