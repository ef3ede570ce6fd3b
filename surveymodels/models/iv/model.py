"""Two-stage least squares."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import ClassVar, TypeGuard, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.definitions import Expression
from surveymodels.design.base import Design
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.fitting.indexed.categorical import LinearIndicators
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.fitting.instruments.two_stage import TwoStage
from surveymodels.fitting.solving.solver import Reference
from surveymodels.fitting.weighted_equation import collinear_columns
from surveymodels.linalg.matrices import scale_rows
from surveymodels.models.base.attributes import sets_package_attributes
from surveymodels.models.base.estimating import SurveyEstimatingModel
from surveymodels.models.base.fit_options import FitOptions
from surveymodels.models.iv.frame import (
    IVFrame,
    IVInput,
    input_of_arrays,
    input_of_formula,
    read_iv_frame,
)
from surveymodels.models.iv.results import IVResults
from surveymodels.models.iv.specification import IVSpecification
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.models.specification.parameters import Parameters
from surveymodels.typing import Column

_UNEXPLAINED = 1e-10  # a squared canonical correlation that is zero but for rounding
_ROWS_FOR_CENTRE = 1000  # any shift near an instrument's middle will do, so few rows are read


@public_methods
class SurveyIV(SurveyEstimatingModel):
    """A linear model with endogenous regressors, fitted by weighted two-stage least squares.

    In a formula, ``[d ~ z1 + z2]`` makes ``d`` endogenous, with the instruments ``z1`` and ``z2``.
    The results add ``first_stage``, ``anderson_rubin_interval()``, ``anderson_rubin_test()`` and
    ``overidentification_test()``. The fit warns if the instruments are weak.

    Parameters
    ----------
    endog, design, weighted
        As in :class:`SurveyEstimatingModel`; ``endog`` is the outcome, as in statsmodels.
    exog : array_like, optional
        The exogenous regressors, with any constant. The default is a constant alone.
    endogenous, instruments : array_like
        Without a formula: the endogenous regressors, and the instruments that are not in ``exog``.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
    >>> res = sv.SurveyIV.from_formula("api00 ~ stype + [meals ~ ell]", design).fit()
    >>> res.params.round(1).to_dict()
    {'Intercept': 880.6, 'stype[T.H]': -133.8, 'stype[T.M]': -60.6, 'meals': -4.0}
    """

    _results_class = IVResults
    _has_kernel = True
    _formula_source: ClassVar[Callable[..., ModelInput]] = staticmethod(input_of_formula)
    _frame: IVFrame

    @sets_package_attributes
    def __init__(
        self,
        endog: Column,
        exog: ArrayLike | None = None,
        *,
        design: Design | None = None,
        weighted: bool = True,
        endogenous: ArrayLike | None = None,
        instruments: ArrayLike | None = None,
    ) -> None:
        self._options = {"endogenous": endogenous, "instruments": instruments}
        super().__init__(endog, exog, design=design, weighted=weighted)
        self._specification = self._specify()

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, ArrayLike | None]) -> IVFrame:
        """Read the roles from a formula's brackets, or else from the arrays in ``options``."""
        endogenous = options.get("endogenous")
        instruments = options.get("instruments")
        if isinstance(source, IVInput):
            if endogenous is not None or instruments is not None:
                raise SurveyError("The brackets name the endogenous terms and the instruments.")
            return read_iv_frame(source)
        if not (_is_array(endogenous) and _is_array(instruments)):
            raise SurveyError(
                "Without a formula, SurveyIV needs the arrays endogenous= and instruments=. To "
                "name columns, use from_formula('y ~ x + [d ~ z]', design)."
            )
        return read_iv_frame(input_of_arrays(source, endogenous, instruments))

    def _specify(self) -> IVSpecification:
        """Specify the two-stage estimating equation, and check that it has one solution.

        See "Two-stage least squares", docs/formulas.md.
        """
        frame = self._frame
        predictor = LinearPredictors.of(np.arange(frame.n_covariates)[None]).recentred(frame.x)
        x = predictor.centred(frame.x)
        z = np.column_stack([x[:, ~frame.is_endogenous], _centred_instruments(frame)])
        equation = TwoStage(frame.outcome.endog, x, z, frame.row_weights(self.weighted))
        equation.to_public = predictor.to_public

        specification = IVSpecification(
            options=_defining_options(frame),
            parameters=Parameters.of_columns(frame),
            equation=equation,
            build_mean=lambda: IndexFunction(predictor, LinearIndicators(1)),  # x'b itself
            **self._identity(),
        )
        _check_identified(specification)
        return specification

    def fit(
        self, start_params: ArrayLike | None = None, **options: Unpack[FitOptions]
    ) -> IVResults:
        """Fit the model; the arguments are those of :meth:`SurveyEstimatingModel.fit`."""
        return cast(IVResults, super().fit(start_params, **options))


def _is_array(argument: ArrayLike | None) -> TypeGuard[ArrayLike]:
    return argument is not None and np.ndim(argument) > 0


def _centred_instruments(frame: IVFrame) -> np.ndarray:
    """Return the excluded instruments, centred for precision if an intercept absorbs the shift."""
    instruments = frame.instruments
    if not frame.k_constant:
        return instruments
    step = 1 + len(instruments) // _ROWS_FOR_CENTRE
    return instruments - np.median(instruments[::step], axis=0)


def _defining_options(frame: IVFrame) -> dict[str, object]:
    """Return what tells these roles from others, when results are pooled or combined."""
    columns = frame.all_rows.frame.columns
    return {
        "endogenous": frozenset(map(Expression, frame.endogenous_names)),
        "instruments": frozenset(Expression.read(name, columns) for name in frame.instrument_names),
    }


def _check_identified(specification: IVSpecification) -> None:
    """Refuse collinear regressors or instruments, and a failure of the rank condition.

    That condition is that no canonical correlation between the two sets of columns is zero.
    """
    frame = specification.frame
    equation = specification.equation
    regressors = specification.weighted_equation.reference  # refuses collinear regressors

    weights = np.abs(equation.weights) / np.abs(equation.weights).sum()
    zw = scale_rows(equation.z, weights).T  # Z'W
    zwz = zw @ equation.z
    instruments = Reference.of(zwz)
    if instruments.null.size:
        is_collinear = collinear_columns(instruments, np.diag(zwz))
        exogenous_names = np.array(frame.exog_names)[~frame.is_endogenous]
        names = np.array([*exogenous_names, *frame.instrument_names])
        raise SurveyError(
            f"Among the instruments and exogenous terms, {listing(names[is_collinear], 10)} are "
            "collinear or constant in the rows used. Drop or replace an instrument, or merge its "
            "levels."
        )

    whitened_cross = instruments.whitening.T @ zw @ equation.x @ regressors.whitening
    canonical_correlations = np.linalg.svd(whitened_cross, compute_uv=False)
    if canonical_correlations.min() ** 2 < _UNEXPLAINED:
        raise SurveyError(
            f"Given the exogenous terms, the instruments {listing(frame.instrument_names)} explain "
            f"nothing of {listing(specification.endogenous)}, or of a combination of them, so the "
            "model is not identified. Add an instrument that does."
        )
