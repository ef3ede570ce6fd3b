"""A statsmodels model inside a ``SurveyAdapter``: how it is built, started and called."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel

from surveymodels.errors import SurveyError
from surveymodels.fitting.user.conditioning import Block, triangle_of
from surveymodels.fitting.user.predict import OPTIONAL_MATRICES, WrappedPredict, offset_arguments
from surveymodels.models.ordered import warn_if_alphabetical
from surveymodels.models.ordinary_fit import DEFAULT_START, ordinary_params, signature_of
from surveymodels.models.specification.frame import ModelFrame
from surveymodels.models.specification.parameters import INTERCEPT, Parameters, term_positions
from surveymodels.models.specification.specification import RatioName
from surveymodels.models.unclipped import unclipped_loglikeobs


class WrappedModel:
    """An instance of a statsmodels class on a frame's rows, with its ordinary, unweighted fit.

    statsmodels' own models see the columns only through ``exog @ params``, and their fits are far
    surer on orthonormal ones, so they are given those. A user's model may treat each column in
    its own way, and is given them as they are. ``start`` and the ``params`` of every method here
    are the coefficients of the frame's columns in either case.

    Parameters
    ----------
    model_class : class
    frame : ModelFrame
        Its formulas are those of ``exog``, of the ``further_matrices`` and of the offsets.
    outcome : Series
    further_matrices : list of str
        The class's arguments that take a matrix besides ``exog``, such as "exog_infl".
    offset_roles : list of str
        Those of "offset" and "exposure" that the model has.
    constants : dict
        The class's arguments that do not vary by row.

    Attributes
    ----------
    matrix_columns : dict of ndarray
        The columns of ``frame.x`` that "exog" and each further matrix take.
    offset_columns : dict of int
        The column of ``frame.x`` for each offset's role. An exposure's holds its logarithm.
    start : Series
        The estimates of the ordinary fit, under the parameters' names.
    exog_params : slice
        The parameters that are the coefficients of ``exog``.
    main_params, main_matrix : slice, ndarray
        Those and ``exog``, with an ordered model's first cut point in place of an intercept.
    further_blocks : list of Block, or None
        The parameters of each further matrix; None for a user's class, whose layout is unknown.
    """

    def __init__(
        self,
        model_class: type,
        frame: ModelFrame,
        *,
        outcome: pd.Series,
        further_matrices: Sequence[str],
        offset_roles: Sequence[str],
        constants: Mapping[str, object],
    ) -> None:
        self.model_class = model_class
        self.scalar_arguments = {
            name: argument for name, argument in constants.items() if np.isscalar(argument)
        }
        self._frame = frame

        formula_columns = frame.predictors.formula_columns
        self.matrix_columns = {
            name: formula_columns(formula)
            for formula, name in enumerate(["exog", *further_matrices])
        }
        self.offset_columns = {
            role: formula_columns(formula)[0]
            for formula, role in enumerate(offset_roles, start=len(self.matrix_columns))
        }
        if is_ordered(model_class):  # whose cut points take the intercept's place
            outcome = _ordered_outcome(frame)
            self.matrix_columns["exog"] = _without_intercept(frame, self.matrix_columns["exog"])

        matrices = {name: self._matrix(name) for name in self.matrix_columns}
        exog_names = list(matrices["exog"].columns)
        self.main_matrix = matrices["exog"].to_numpy()
        rotations: dict[str, np.ndarray] = {}
        if is_from_statsmodels(model_class):
            for name in {"exog", *OPTIONAL_MATRICES}.intersection(matrices):
                matrices[name], rotations[name] = _orthonormal(
                    matrices[name], has_cut_point=is_ordered(model_class)
                )
        offsets = offset_arguments(frame.x, self.offset_columns, is_from_statsmodels(model_class))
        self._instance = model_class(outcome, **matrices, **offsets, **constants)
        _check_has_row_likelihoods(self._instance, len(outcome))

        self.start = _ordinary_fit(self._instance)
        self.exog_params = _find_run(exog_names, list(self.start.index))
        self.main_params = self.exog_params
        if is_ordered(model_class) and rotations:
            self.main_params = slice(self.exog_params.start, self.exog_params.stop + 1)
            self.main_matrix = np.column_stack([self.main_matrix, -np.ones(len(outcome))])

        # From the frame's coefficients to the instance's.
        self._rotations = [(self._params_of(name), rotations[name]) for name in rotations]
        for place, rotation in self._rotations:
            self.start.iloc[place] = np.linalg.solve(rotation, self.start.iloc[place])

    def _params_of(self, argument: str) -> slice:
        """Return where one of statsmodels' own classes has the coefficients of a matrix."""
        main = self.main_params
        width = len(self.matrix_columns[argument])
        if argument == "exog_infl":
            return slice(main.start - width, main.start)
        return slice(main.stop, main.stop + width) if argument == "exog_precision" else main

    @property
    def further_blocks(self) -> list[Block] | None:
        if not is_from_statsmodels(self.model_class):
            return None
        positions = np.arange(len(self.start))
        return [
            Block(positions[self._params_of(name)], self._frame.x[:, columns])
            for name, columns in self.matrix_columns.items()
            if name in OPTIONAL_MATRICES
        ]

    def _matrix(self, argument: str) -> pd.DataFrame:
        """Return the matrix that one argument takes, with named columns."""
        columns = self.matrix_columns[argument]
        names = [self._frame.predictors.names[column] for column in columns]
        return pd.DataFrame(self._frame.x[:, columns], columns=names)

    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """Return the log-likelihood of each row used."""
        rotated = np.array(params, dtype=float)
        for place, rotation in self._rotations:
            rotated[place] = rotation @ rotated[place]
        with np.errstate(all="ignore"):  # trial steps may leave its range
            return unclipped_loglikeobs(self._instance, rotated)

    @property
    def predict(self) -> WrappedPredict:
        """The model's mean, for parameters and rows that have the columns of ``frame.x``."""
        return WrappedPredict(
            model=self._instance,
            class_name=self.model_class.__name__,
            matrix_columns=self.matrix_columns,
            offset_columns=self.offset_columns,
            sums_offsets=is_from_statsmodels(self.model_class),
        )

    def parameters(self, names: pd.Index) -> Parameters:
        """Group parameters into the terms of ``exog``, and cut points or a term for each other."""
        positions = np.arange(len(names))
        places = np.full((1, self._frame.n_covariates), -1)
        places[0, self.matrix_columns["exog"]] = positions[self.exog_params]
        terms = term_positions(self._frame, places)

        others = np.delete(positions, self.exog_params)
        if is_ordered(self.model_class):
            return Parameters(names, terms | {INTERCEPT: others})
        extra_terms = {names[position]: np.array([position]) for position in others}
        return Parameters(names, terms | extra_terms, extra=tuple(extra_terms))

    @property
    def ratio_name(self) -> RatioName | None:
        """What the exponential of a slope is, if the model is known to give it a meaning."""
        model_class = type(self._instance)
        if not is_from_statsmodels(model_class):
            return None
        is_ordered_logit = is_ordered(model_class) and self._instance.distr.name == "logistic"
        if is_ordered_logit or _inherits_from(model_class, "Logit"):
            return "odds_ratio"
        return "rate_ratio" if _inherits_from(model_class, "CountModel") else None


# What a class is, and what it takes


def _inherits_from(model_class: object, name: str) -> bool:
    """Tell a statsmodels class by name, which spares importing it. It need not be a class."""
    return any(base.__name__ == name for base in getattr(model_class, "__mro__", ()))


def is_ordered(model_class: object) -> bool:
    return _inherits_from(model_class, "OrderedModel")


def is_from_statsmodels(model_class: type) -> bool:
    """Tell one of statsmodels' own classes from a user's, even one that inherits from them."""
    return model_class.__module__.startswith("statsmodels.")


def check_takes_offsets(model_class: type, roles: Iterable[str]) -> None:
    """Refuse an offset that a statsmodels constructor, which takes any keyword, would ignore."""
    if not is_from_statsmodels(model_class):
        return
    accepted: set[str] = set()
    for base in model_class.__mro__[:-1]:  # all but object
        if "__init__" in vars(base):
            accepted.update(signature_of(vars(base)["__init__"]))
    for role in roles:
        if role not in accepted:
            raise SurveyError(f"{model_class.__name__} takes no {role}. Leave it out.")


# Building an instance and fitting it


def _ordered_outcome(frame: ModelFrame) -> pd.Series:
    """Return the outcome as an ordered categorical, with a warning if its order is by default."""
    warn_if_alphabetical(frame)
    classes = frame.outcome.classes()
    return pd.Series(pd.Categorical.from_codes(classes.codes, classes.levels, ordered=True))


def _without_intercept(frame: ModelFrame, columns: np.ndarray) -> np.ndarray:
    """Return those of some columns of ``frame.x`` that are not 1 in every row."""
    return columns[(frame.x[:, columns] != 1).any(axis=0)]


def _orthonormal(exog: pd.DataFrame, *, has_cut_point: bool) -> tuple[pd.DataFrame, np.ndarray]:
    """Return orthogonal columns Q with a mean square of 1, and R with ``exog = Q R``.

    So coefficients b of ``exog`` are ``R b`` of Q. A cut point can absorb the columns' means, so
    they are then centred, and R has a last row and column for it. Collinear columns are not
    rotated, and are left for the survey fit to refuse.
    """
    means = exog.to_numpy().mean(axis=0) if has_cut_point else np.zeros(exog.shape[1])
    centred = exog.to_numpy() - means
    rotation = triangle_of(centred)
    if rotation is None:
        rotation = np.eye(exog.shape[1])
    basis = pd.DataFrame(centred @ np.linalg.inv(rotation), columns=exog.columns)
    if has_cut_point:
        rotation = np.block([[rotation, np.zeros((len(means), 1))], [-means, 1]])
    return basis, rotation


def _check_has_row_likelihoods(instance: LikelihoodModel, n_rows: int) -> None:
    """Refuse a model that has no ``loglikeobs``, or that has dropped rows, as by truncation."""
    class_name = type(instance).__name__
    if not hasattr(instance, "loglikeobs"):
        raise TypeError(
            f"{class_name} has no loglikeobs. Use SurveyGLM, or subclass SurveyLikelihoodModel."
        )
    if len(instance.endog) != n_rows:
        raise SurveyError(
            f"{class_name} keeps {len(instance.endog):,} of the {n_rows:,} rows. Leave the others "
            "out yourself, with subset=."
        )


def _ordinary_fit(instance: LikelihoodModel) -> pd.Series:
    """Return the unweighted estimates under their names, with a default for any that fail.

    Fitting also switches some models to the parameters that they report.
    """
    params = ordinary_params(instance)
    if np.ndim(params) != 1:
        raise SurveyError(
            f"{type(instance).__name__} has a table of parameters. Use SurveyMNLogit."
        )

    names = list(getattr(params, "index", instance.exog_names))[: len(params)]
    names += default_names(len(params) - len(names))
    return pd.Series(np.asarray(params, dtype=float), names).fillna(DEFAULT_START)


def default_names(n_params: int) -> list[str]:
    """Return statsmodels' names for extra parameters: "par0", "par1", ..."""
    return [f"par{number}" for number in range(n_params)]


def _find_run(run: list[str], names: list[str]) -> slice:
    """Return where some names first stand together among others; if nowhere, at the front."""
    for start in range(len(names)):
        place = slice(start, start + len(run))
        if names[place] == run:
            return place
    return slice(0, len(run))
