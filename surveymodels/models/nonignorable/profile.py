"""Totals and the profile likelihood over fixed effects of the outcome on response."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.display.progress import progress
from surveymodels.errors import SurveyError
from surveymodels.models.nonignorable.results import NonignorableResults, Total
from surveymodels.models.nonignorable.sensitivity import Sensitivity
from surveymodels.models.results.model_choice import units_per_weight
from surveymodels.models.results.survey_results import fit_of

_EFFECT = "effect"


def profile(
    fit_at: Callable[[float], NonignorableResults], grid: ArrayLike, total: Total
) -> Sensitivity:
    """Return the totals and the log-likelihood of ``fit_at(effect)``, for each effect of a grid."""
    effects = np.unique(np.asarray(grid, dtype=float))
    if not effects.size or not np.isfinite(effects).all():
        raise SurveyError(f"grid must be some finite numbers, such as [-1, 0, 1]; it is {grid!r}.")

    totals = {}
    loglike = {}
    for effect in progress(effects.tolist(), "Sensitivity"):
        results = fit_at(effect)
        totals[effect] = total(results).summary_frame()[["estimate", "se", "lower", "upper"]]
        loglike[effect] = results.llf * units_per_weight(fit_of(results))
    profile_loglike = pd.Series(loglike, name="loglike").rename_axis(_EFFECT)
    return Sensitivity(pd.concat(totals, names=[_EFFECT]), profile_loglike)
