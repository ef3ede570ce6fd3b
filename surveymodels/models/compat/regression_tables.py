"""The shapes in which ``summary_col`` and maketables look for a table of coefficients.

Both take one column of coefficients from each result, and neither has a hook for more.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from surveymodels.errors.hints import advising, needing
from surveymodels.typing import Label

_OF_THE_WHOLE_FIT = "nobs", "df_resid", "df_model", "aic", "llf", "cov_type", "converged"


class ClassCoefficients:
    """One class's column of a table of coefficients."""

    def __init__(self, results: LikelihoodModelResults, label: Label) -> None:
        self._whole = results
        self._label = label
        table = results.summary_frame().xs(label)
        self.params = table["estimate"]
        self.bse = table["se"]
        self.tvalues = table["t"]
        self.pvalues = table["pvalue"]
        outcome = f"{results.model.endog_names}[{label}]"
        self.model = SimpleNamespace(endog_names=outcome, exog_names=list(table.index))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the limits ``lower`` and ``upper`` by term."""
        return self._whole.conf_int(alpha).xs(self._label)

    def __getattr__(self, name: str) -> object:
        if name not in _OF_THE_WHOLE_FIT:
            reason = f"One class's coefficients have no {name}."
            if name.startswith("_"):  # as copy and pickle ask, before there is a whole fit
                raise AttributeError(reason)
            raise AttributeError(advising(reason, self._whole, [needing("the whole fit", name)]))
        return getattr(self._whole, name)

    def __repr__(self) -> str:
        return f"<Coefficients of {self.model.endog_names}>"


class ClassLimits(pd.DataFrame):
    """The limits of a table of parameters, which ``summary_col`` can set beside the table.

    statsmodels stacks ``params``, ``bse`` and so on and joins the limits with ``np.hstack``,
    which needs one row a parameter.
    """

    def __array_function__(
        self,
        function: Callable[..., object],
        kinds: object,
        args: tuple[Sequence[np.ndarray], ...],
        kwargs: Mapping[str, object],
    ) -> object:
        if function is np.hstack and np.ndim(args[0][0]) == 3:
            by_class = args[0][0]  # terms, classes, statistics
            stacked = by_class.reshape(-1, by_class.shape[-1])
            is_absent = (stacked[:, 0] == 0) & np.isnan(stacked[:, 1])  # from class_formulas
            return np.hstack([stacked[~is_absent], self.to_numpy()])
        # NumPy has no public way to run a function as if no argument had overridden it.
        plain = function._implementation  # type: ignore[attr-defined]  # noqa: SLF001
        return plain(*args, **kwargs)

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        return pd.DataFrame, (pd.DataFrame(self),)
