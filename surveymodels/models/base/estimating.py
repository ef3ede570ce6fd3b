"""The base of every model: parameters that solve a weighted estimating equation."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import Model

from surveymodels.design.base import Design
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.population.population import PopulationLike, as_population
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.user.equation import UserEquation, UserFunctions
from surveymodels.fitting.user.likelihood import UserLikelihood
from surveymodels.fitting.user.predict import OwnPredict
from surveymodels.linalg.matrices import dense
from surveymodels.models.base.attributes import is_built_in, sets_package_attributes
from surveymodels.models.base.construction import FormulaModel
from surveymodels.models.base.fit_options import FitOptions, check_fit_options
from surveymodels.models.base.subclasses import check_subclass, own_predict, user_mean
from surveymodels.models.compat.model_data import ModelArrays
from surveymodels.models.results import SurveyResults
from surveymodels.models.specification.frame import ModelFrame
from surveymodels.models.specification.parameters import Parameters
from surveymodels.models.specification.specification import Specification
from surveymodels.persistence.storage import Recipe, with_recipe
from surveymodels.typing import Column


@public_methods
class SurveyEstimatingModel(FormulaModel, Model):
    """A model whose parameters solve ``sum(w * score_obs(params)) = 0``.

    To add one, subclass this and write ``score_obs(params)`` in terms of ``self.endog`` and
    ``self.exog``, with no weights: a row for each row used, and a column for each parameter. The
    first parameters belong to the columns of ``exog``; name any others in ``extra_params_names``.
    Write ``predict(params, exog)`` as well to get predictions, margins and model-assisted totals.

    Parameters
    ----------
    endog, exog : array_like
        One row for each row of the design. Rows with a missing value leave the fit, with a warning.
    design : SurveyDesign or ReplicateDesign, optional
        The default is independent rows of weight 1.
    population : Population or DataFrame, optional
        The default population for totals.
    weighted : bool
        If false, the parameters are fitted without weights. Totals and variances still use the
        design.
    extra_params_names : list of str, optional
        Overrides the class attribute.
    formulas : dict, optional
        Further matrices, such as ``{"instruments": "~ z"}``, which arrive in ``matrices``.

    Attributes
    ----------
    used_rows : ndarray
        The positions in ``design.data`` of the rows of ``endog`` and ``exog``.
    weights : ndarray
        The weights of those rows, which only a ``hessian`` of your own needs.
    matrices : dict of ndarray
        Inside ``predict``, they have the rows of its ``exog``.

    Examples
    --------
    >>> import surveymodels as sv
    >>> class Instrumented(sv.SurveyEstimatingModel):
    ...     def score_obs(self, params):
    ...         return self.matrices["z"] * (self.endog - self.exog @ params)[:, None]
    >>> design = sv.SurveyDesign(sv.datasets.load_api().cluster, weights="pw", psu="dnum")
    >>> model = Instrumented.from_formula("api00 ~ meals", design, formulas={"z": "~ ell"})
    >>> model.fit().params.index.tolist()
    ['Intercept', 'meals']
    """

    extra_params_names: Sequence[str] = ()
    _results_class: ClassVar[type[SurveyResults]] = SurveyResults
    _formula_options: ClassVar[tuple[str, ...]] = ("formulas",)
    _has_kernel: ClassVar[bool] = False  # analytic derivatives, in place of the methods below

    def __init_subclass__(cls) -> None:
        if not is_built_in(cls):
            check_subclass(cls, cls._has_kernel)

    @sets_package_attributes
    def __init__(
        self,
        endog: Column,
        exog: ArrayLike | None = None,
        *,
        design: Design | None = None,
        population: PopulationLike | None = None,
        weighted: bool = True,
        extra_params_names: Sequence[str] | None = None,
        formulas: Mapping[str, str] | None = None,
    ) -> None:
        if formulas is not None:
            self._options = {**self._options, "formulas": formulas}
        frame = self._frame_of(endog, exog, design)
        self.design = frame.design
        self.used_rows = frame.rows.copy()
        self.population = None if population is None else as_population(population)
        self.weighted = weighted
        self.formula = None if frame.formula is None else str(frame.formula)
        if extra_params_names is not None:
            self.extra_params_names = list(extra_params_names)
        if not hasattr(self, "weights"):  # a subclass may have its own use for the name
            self.weights = frame.row_weights(weighted)
        if formulas is not None:
            self.matrices = {
                name: frame.x[:, frame.predictors.formula_columns(number)]
                for number, name in enumerate(formulas, 1)
            }
        self._as_statsmodels_model(frame)

    def _as_statsmodels_model(self, frame: ModelFrame) -> None:
        """Set ``endog``, ``exog`` and ``data``."""
        is_wide = not isinstance(frame.exog, np.ndarray)
        exog = np.empty((len(frame.rows), 0)) if is_wide else frame.exog
        # hasconst=False spares statsmodels a search through the whole matrix.
        super().__init__(frame.outcome.endog, exog, hasconst=False)
        if is_wide:
            del self.exog
        self.k_constant = frame.k_constant
        self.data = ModelArrays(frame.outcome.endog, exog, hasconst=False)
        self.data.xnames = frame.exog_names
        self.data.ynames = frame.outcome.name

    @cached_property
    def exog(self) -> np.ndarray:
        """The model matrix. A wide one is kept sparse, and written out only when asked for."""
        check_size(
            "The entries of exog",
            math.prod(self._frame.exog.shape),
            MAX_MATRIX_ENTRIES,
            "Use fewer rows.",
        )
        return dense(self._frame.exog)

    def _specify(self) -> Specification:
        """Say what the model is. A built-in model overrides this, and little else."""
        if not self._defines("score_obs"):
            raise NotImplementedError(f"{type(self).__name__} must define score_obs(params).")
        return self._specify_from(UserEquation, UserFunctions(score_obs=self.score_obs))

    def _specify_from(self, kind: type[UserEquation], functions: UserFunctions) -> Specification:
        """Return the specification of a model that a user's methods define."""
        frame = self._frame
        parameters = Parameters.of_columns(frame, self.extra_params_names)
        columns = slice(0, frame.n_covariates)
        equation = kind(functions, len(parameters.index), self.exog, columns, self.endog)
        if isinstance(equation, UserLikelihood):
            equation.adapt_to_units(frame.x, frame.row_weights(self.weighted))

        def mean() -> RowFunction:
            if not self._defines("predict"):
                raise NotImplementedError(
                    f"Define {type(self).__name__}.predict(params, exog) to get predictions and "
                    "totals."
                )
            start = equation.public(equation.start(frame.row_weights(self.weighted)))
            predict = self._own_predict(start, frame.n_covariates)
            return user_mean(predict, frame, equation, self.weighted)

        return Specification(
            parameters=parameters, equation=equation, build_mean=mean, **self._identity()
        )

    def _own_predict(self, start: np.ndarray, n_columns: int | None = None) -> OwnPredict:
        """Return the user's ``predict`` as a function of rows, whose leading columns are exog."""
        predict = OwnPredict(model=self, class_name=type(self).__name__, n_columns=n_columns)
        return own_predict(predict, self._frame, self._options.get("formulas") or (), start)

    def _defines(self, method: str) -> bool:
        """Tell whether a user's class has written this method."""
        return getattr(type(self), method) is not getattr(SurveyEstimatingModel, method)

    @cached_property
    def _specification(self) -> Specification:
        return self._specify()

    def _identity(self) -> dict[str, Any]:
        """Return the fields of a specification that every model fills alike."""
        return {
            "title": type(self).__name__ + (f": {self.formula}" if self.formula else ""),
            "kind": type(self).__qualname__,
            "frame": self._frame,
            "weighted": self.weighted,
            "population": None if self.population is None else as_population(self.population),
        }

    def fit(
        self,
        start_params: ArrayLike | None = None,
        *,
        maxiter: int = 100,
        method: str = "newton",
        tol: float | None = None,
        use_t: bool | None = None,
        disp: object = None,
        full_output: object = None,
        skip_hessian: object = None,
    ) -> SurveyResults:
        """Solve the weighted equation by Newton's method, and refit in any replicates.

        Parameters
        ----------
        start_params : array_like, optional
            If they are poor, the search is also made from the usual ones, and the better is kept.
        maxiter : int
            A fit that needs more iterations warns, and has ``converged`` false.
        method : str
            Any of statsmodels' names, such as "bfgs" or "IRLS". All give the same solution.
        tol : float, optional
            Stop at steps this short, relative to the spread of one row's influence. The default
            is as near to rounding error as can be had.
        use_t : bool, optional
            If false, tests and intervals use the normal distribution.
        disp, full_output, skip_hessian : ignored
            Nothing is printed, and the results are always whole.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().stratified
        >>> sv.SurveyGLM.from_formula("api00 ~ meals", schools, weights="pw").fit().converged
        True
        """
        options = FitOptions(maxiter=maxiter, method=method, tol=tol, use_t=use_t)
        return self._fitted(start_params, options)

    def _fitted(
        self, start_params: ArrayLike | None, options: FitOptions, **changes: Any
    ) -> SurveyResults:
        """Fit, with ``changes`` to the specification that only one kind of model has."""
        check_fit_options(options)
        model, specification = self._prepared(start_params)
        if changes:
            specification = replace(specification, **changes)
        fit = specification.fit(start_params, options.get("maxiter", 100), options.get("tol"))
        results = self._results_of(model, specification, fit)
        results.use_t = options.get("use_t") in (None, True)
        return results

    def _prepared(self, start_params: ArrayLike | None) -> tuple[Self, Specification]:
        """Return the model frozen as it is now, and its specification."""
        extra = 0 if start_params is None else np.size(start_params) - self._frame.n_covariates
        if extra > 0 and not (self.extra_params_names or self._has_kernel):
            # As in statsmodels, starting values beyond the columns declare extra parameters.
            self.extra_params_names = [f"par{number}" for number in range(extra)]
            self._forget_specification()
        model = self._frozen()
        return model, model._checked_specification(start_params)  # noqa: SLF001

    def _checked_specification(self, start_params: ArrayLike | None) -> Specification:
        """Return the specification with any derivatives that a user wrote, once checked."""
        specification = self._specification
        if not isinstance(specification.equation, UserEquation):
            return specification
        written = [name for name in ("score_obs", "hessian") if self._defines(name)]
        derivatives = {name: getattr(self, name) for name in written}
        start = None if start_params is None else specification.working(start_params)
        equation = specification.equation.checked(start, specification.row_weights, **derivatives)
        return replace(specification, equation=equation)

    def _results_for(self, specification: Specification, fit: Fit) -> SurveyResults:
        return self._results_class(self, specification, fit)

    def _results_of(self, frozen: Self, specification: Specification, fit: Fit) -> SurveyResults:
        """Return results that are stored as the ``frozen`` model and the fitted parameters."""
        results = self._results_for(specification, fit)
        self.data.param_names = specification.parameters.names
        solution = fit.solution
        arguments = fit.stored_params, solution.converged, solution.iterations
        return with_recipe(results, Recipe(frozen, "_restore_fit", *arguments))

    def _restore_fit(self, params: np.ndarray, converged: bool, iterations: int) -> SurveyResults:
        model, specification = self._prepared(params)
        fit = specification.stored_fit(params, converged, iterations)
        return self._results_of(model, specification, fit)

    def score_obs(self, params: ArrayLike) -> np.ndarray:
        """Return each row's estimating function, without weights: a column for each parameter."""
        specification = self._specification
        equation = specification.equation
        working = specification.working(params)
        rows = slice(None) if specification.patterns is None else specification.patterns
        scores = equation.scores(working, rows)
        score_map = equation.score_map(working)
        if score_map is not None:
            scores = (score_map.T @ scores.T).T
        return self._per_public(dense(scores))

    def score(self, params: ArrayLike) -> np.ndarray:
        """Return the weighted sum of :meth:`score_obs`, which is zero at the estimates."""
        specification = self._specification
        stack = specification.working(params)[None]
        weights = specification.weighted_equation.weights[None]
        return self._per_public(specification.equation.score_totals(stack, weights))[0]

    def hessian(self, params: ArrayLike) -> np.ndarray:
        """Return the slopes of :meth:`score` in the parameters. Its inverse is no covariance."""
        specification = self._specification
        working = specification.working(params)
        weights = specification.weighted_equation.weights
        slopes = self._per_public(specification.equation.sensitivity(working, weights))
        return -self._per_public(slopes.T).T

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> np.ndarray:
        """Return the mean, or the class probabilities, for rows of the model matrix."""
        specification = self._specification
        frame = self._frame
        x = frame.x if exog is None else np.atleast_2d(np.asarray(exog, dtype=float))
        if x.shape[1] != frame.x.shape[1]:
            names = frame.predictors.names
            raise SurveyError(f"exog must have the {len(names)} columns {', '.join(names)}.")
        values = specification.mean.values(specification.working(params), x)
        return values[:, 0] if specification.classes is None else values

    def _per_public(self, slopes: np.ndarray) -> np.ndarray:
        """Turn rows of slopes in the working parameters into slopes in the public ones."""
        to_public = self._specification.equation.to_public
        return slopes if to_public is None else np.linalg.solve(to_public.T, slopes.T).T

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula or self.endog_names!r})"
