"""Two-stage least squares."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import ClassVar, Unpack, cast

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
from surveymodels.models.base.inputs import ModelInput
from surveymodels.models.base.parameters import Parameters
from surveymodels.models.iv.frame import (
    IVFrame,
    IVInput,
    bracket_source,
    read_iv_frame,
    with_arrays,
)
from surveymodels.models.iv.results import IVResults
from surveymodels.models.iv.specification import IVSpecification
from surveymodels.typing import Column

_UNEXPLAINED = 1e-10  # a squared canonical correlation that is zero but for rounding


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
    _formula_source: ClassVar[Callable[..., ModelInput]] = staticmethod(bracket_source)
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
        endogenous = options.get("endogenous")
        instruments = options.get("instruments")
        if isinstance(source, IVInput):
            if endogenous is not None or instruments is not None:
                raise SurveyError("The brackets name the endogenous terms and the instruments.")
            return read_iv_frame(source)
        if not (np.ndim(cast(ArrayLike, endogenous)) and np.ndim(cast(ArrayLike, instruments))):
            raise SurveyError(
                "Without a formula, SurveyIV needs the arrays endogenous= and instruments=. To "
                "name columns, use from_formula('y ~ x + [d ~ z]', design)."
            )
        arrays = cast(ArrayLike, endogenous), cast(ArrayLike, instruments)
        return read_iv_frame(with_arrays(source, *arrays))

    def _specify(self) -> IVSpecification:
        frame = self._frame
        weights = self._frame.row_weights(self.weighted)
        predictor = LinearPredictors.of(np.arange(frame.width)[None]).recentred(frame.x)
        x = predictor.centred(frame.x)
        excluded = frame.instruments
        if frame.k_constant:
            excluded = excluded - np.median(excluded[:: 1 + len(x) // 1000], axis=0)
        z = np.column_stack([x[:, ~frame.is_endogenous], excluded])
        equation = TwoStage(frame.outcome.endog, x, z, weights)
        equation.to_public = predictor.to_public
        columns = frame.whole.frame.columns
        endogenous = itertools.compress(frame.names, frame.is_endogenous)
        options = {
            "endogenous": frozenset(map(Expression, endogenous)),
            "instruments": frozenset(Expression.read(z, columns) for z in frame.instrument_names),
        }
        specification = IVSpecification(
            options=options,
            parameters=Parameters.of_columns(frame),
            equation=equation,
            build_mean=lambda: IndexFunction(predictor, LinearIndicators(1)),
            **self._identity(),
        )
        _check_identified(specification)
        return specification

    def fit(
        self, start_params: ArrayLike | None = None, **options: Unpack[FitOptions]
    ) -> IVResults:
        """Fit the model; the arguments are those of :meth:`SurveyEstimatingModel.fit`."""
        return cast(IVResults, super().fit(start_params, **options))


def _check_identified(specification: IVSpecification) -> None:
    frame = specification.frame
    equation = specification.equation
    regressors = specification.weighted_equation.reference  # refuses collinear regressors
    weights = np.abs(equation.weights) / np.abs(equation.weights).sum()
    weighted = scale_rows(equation.z, weights).T
    squares = weighted @ equation.z
    instruments = Reference.of(squares)
    if instruments.null.size:
        is_collinear = collinear_columns(instruments, np.diag(squares))
        names = np.array([*np.array(frame.names)[~frame.is_endogenous], *frame.instrument_names])
        raise SurveyError(
            f"Among the instruments and exogenous terms, {listing(names[is_collinear], 10)} are "
            "collinear or constant in the rows used. Drop an instrument, or merge its levels."
        )
    cross = instruments.whitening.T @ weighted @ equation.x @ regressors.whitening
    if np.linalg.svd(cross, compute_uv=False).min() ** 2 < _UNEXPLAINED:
        raise SurveyError(
            f"Given the exogenous terms, the instruments {listing(frame.instrument_names)} explain "
            f"nothing of {listing(specification.endogenous)}, or of a combination of them, so the "
            "model is not identified. Add an instrument that does."
        )
