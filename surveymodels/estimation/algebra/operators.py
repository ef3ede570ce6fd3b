"""Python's and NumPy's operators, for a class that can combine, scale and apply."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from surveymodels.estimation.algebra.smooth_function import SeriesFunction
from surveymodels.estimation.records.definition import Sign
from surveymodels.typing import Label

Numbers: TypeAlias = float | pd.Series | Mapping[Label, float]
Result = TypeVar("Result")

_SIGNS: dict[np.ufunc, Sign] = {
    np.add: "+",
    np.subtract: "-",
    np.multiply: "*",
    np.true_divide: "/",
}


class Operators(Generic[Result]):
    """A mixin that builds every operator from ``_combined`` and ``apply``."""

    def _combined(self, sign: Sign, other: object, is_reflected: bool = False) -> Result:
        """Return ``self sign other``; or ``other sign self``, if it is reflected."""
        raise NotImplementedError

    def apply(self, function: SeriesFunction) -> Result:
        raise NotImplementedError

    def __add__(self, other: Result | Numbers) -> Result:
        return self._combined("+", other)

    def __radd__(self, other: Numbers) -> Result:
        return self._combined("+", other, is_reflected=True)

    def __sub__(self, other: Result | Numbers) -> Result:
        return self._combined("-", other)

    def __rsub__(self, other: Numbers) -> Result:
        return self._combined("-", other, is_reflected=True)

    def __mul__(self, other: Result | Numbers) -> Result:
        return self._combined("*", other)

    def __rmul__(self, other: Numbers) -> Result:
        return self._combined("*", other, is_reflected=True)

    def __truediv__(self, other: Result | Numbers) -> Result:
        return self._combined("/", other)

    def __rtruediv__(self, other: Numbers) -> Result:
        return self._combined("/", other, is_reflected=True)

    def __neg__(self) -> Result:
        return self._combined("*", -1.0)

    def __abs__(self) -> Result:
        return self.apply(np.abs)

    def __pow__(self, power: float) -> Result:
        return self.apply(functools.partial(pow, exp=power))

    def __rpow__(self, base: float) -> Result:
        return self.apply(functools.partial(pow, base))

    __pandas_priority__ = 5000  # so that a Series on the left leaves the operation to us

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Result:
        """Let ``np.log(estimates)`` work, and a NumPy number stand on the left."""
        if method != "__call__" or options:
            return NotImplemented
        if len(inputs) == 1:
            return self.apply(ufunc)
        if ufunc not in _SIGNS:
            return NotImplemented
        left, right = inputs
        if left is self:
            return self._combined(_SIGNS[ufunc], right)
        return self._combined(_SIGNS[ufunc], left, is_reflected=True)
