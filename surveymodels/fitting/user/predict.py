"""Calling the ``predict`` of a user's or statsmodels' model on rows of the model matrix."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel

from surveymodels.data.sample_rows import SampleRows
from surveymodels.errors import SurveyError
from surveymodels.fitting.user.skeleton import Skeleton, plain_skeleton
from surveymodels.persistence.plain import Plain

# The further matrices of zero-inflated and beta models, which are a constant if not given.
OPTIONAL_MATRICES = frozenset({"exog_infl", "exog_precision"})


@dataclass(frozen=True, kw_only=True)
class ModelPredict:
    """A model's ``predict``, as a function of its parameters and rows of the model matrix."""

    model: Any
    class_name: str
    which: str = "mean"

    def __call__(self, params: ArrayLike, x: np.ndarray) -> ArrayLike:
        raise NotImplementedError

    def plain(self, rows: SampleRows) -> Plain:
        """Return it with only what ``predict`` reads of the model, less any rows."""
        plain = {part.name: getattr(self, part.name) for part in fields(self)}
        return plain | {"model": plain_skeleton(self.model, rows)}

    @staticmethod
    def from_plain(plain: Plain) -> ModelPredict:
        kind = WrappedPredict if "matrix_columns" in plain else OwnPredict
        arguments: Plain = plain | {"model": Skeleton(plain["model"])}
        return kind(**arguments)


@dataclass(frozen=True, kw_only=True)
class OwnPredict(ModelPredict):
    """That of a user's subclass of the package's models."""

    n_columns: int | None = None  # the leading ones that it is given, if not all
    # The columns of those of the model's ``matrices`` that follow the rows.
    further_columns: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __call__(self, params: ArrayLike, x: np.ndarray) -> ArrayLike:
        options = {} if self.which == "mean" else {"which": self.which}
        return self._model_on(x).predict(params, x[:, : self.n_columns], **options)

    def _model_on(self, x: np.ndarray) -> Any:
        """Return the model with these rows in its ``matrices``: a copy, since threads share it."""
        if not self.further_columns:
            return self.model
        model = self.model.instance if isinstance(self.model, Skeleton) else self.model
        copied = _shallow_copy(model)
        of_rows = {name: x[:, columns] for name, columns in self.further_columns.items()}
        copied.matrices = {**vars(model).get("matrices", {}), **of_rows}
        return copied


@dataclass(frozen=True, kw_only=True)
class WrappedPredict(ModelPredict):
    """That of the model inside a ``SurveyAdapter``, which takes each matrix and offset by name."""

    matrix_columns: Mapping[str, np.ndarray]
    offset_columns: Mapping[str, int]
    sums_offsets: bool

    def __call__(self, params: ArrayLike, x: np.ndarray) -> np.ndarray:
        accepted = inspect.signature(self.model.predict).parameters
        arguments: dict[str, object] = {
            name: x[:, columns] for name, columns in self.matrix_columns.items()
        }
        for name in OPTIONAL_MATRICES.intersection(accepted):
            arguments.setdefault(name, np.ones((len(x), 1)))
        arguments |= offset_arguments(x, self.offset_columns, self.sums_offsets)
        if self.which != "mean":
            if "which" not in accepted:
                raise SurveyError(f"{self.class_name}.predict takes no which=. Leave it out.")
            arguments["which"] = self.which

        model = self.model.instance if isinstance(self.model, Skeleton) else self.model
        instance = _private_copy(model)
        try:
            return np.asarray(instance.predict(np.array(params, dtype=float), **arguments))
        except NotImplementedError:
            message = f"Define {self.class_name}.predict(params, exog) to get predictions."
            raise NotImplementedError(message) from None


def _private_copy(instance: LikelihoodModel) -> LikelihoodModel:
    """Copy a model and those inside it, but not their data, for one thread to predict with.

    A zero-inflated model predicts by putting the new rows in place of its own for a moment.
    """
    copied = _shallow_copy(instance)
    for name, part in vars(instance).items():
        if isinstance(part, LikelihoodModel):
            setattr(copied, name, _shallow_copy(part))
    return copied


def _shallow_copy(instance: LikelihoodModel) -> LikelihoodModel:
    """``copy.copy`` would call ``__getstate__``, which may need attributes that were not kept."""
    copied = object.__new__(type(instance))
    vars(copied).update(vars(instance))
    return copied


def offset_arguments(
    x: np.ndarray, columns: Mapping[str, int], is_summed: bool
) -> dict[str, np.ndarray]:
    """Return the ``offset`` and ``exposure`` arguments for rows of the model matrix."""
    offsets = {role: x[:, column] for role, column in columns.items()}
    if offsets and is_summed:
        # One offset is the same model, and some of statsmodels' methods cannot take an exposure.
        return {"offset": np.sum(list(offsets.values()), axis=0)}
    if "exposure" in offsets:
        offsets["exposure"] = np.exp(offsets["exposure"])
    return offsets
