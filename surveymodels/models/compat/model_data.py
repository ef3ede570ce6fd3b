"""statsmodels' ``model.data``, which its tools expect every model to have."""

from __future__ import annotations

from typing import NoReturn

from statsmodels.base.data import ModelData

from surveymodels.errors.hints import DATA_MEMBERS, missing_attribute


class ModelArrays(ModelData):
    """It lacks the formula's parts, from which ``anova_lm`` would test without the design."""

    def __getattr__(self, name: str) -> NoReturn:
        raise missing_attribute(self, name, DATA_MEMBERS)
