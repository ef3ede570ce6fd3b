"""What statsmodels' ``MICE`` reads from a model and its results. It has no hook for either."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from surveymodels.errors import outside_frame


def is_caller() -> bool:
    """Tell whether MICE is asking.

    It labels its pooled parameters with ``model.exog_names``. A model with classes, cut points or
    extra parameters has more parameters than columns, and users' code needs that name to go on
    meaning the columns. Only the caller tells the two readings apart.
    """
    frame, _ = outside_frame()
    return frame.f_globals.get("__name__") == "statsmodels.imputation.mice"


class BareResults:
    """Results with arrays in place of labelled tables, which MICE takes from ``_results``."""

    def __init__(self, results: LikelihoodModelResults, params: np.ndarray) -> None:
        self._labelled = results
        self.params = params.copy()

    def cov_params(self) -> np.ndarray:
        return np.array(self._labelled.cov_params())

    def __getattr__(self, name: str) -> object:
        member = getattr(self._labelled, name)
        return member.to_numpy() if isinstance(member, pd.Series) else member
