"""The base of the models whose formula may hold ``(1 | area)``."""

from __future__ import annotations

from typing import ClassVar, cast

from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.fit import Fit
from surveymodels.models.areas.results import AreaResults
from surveymodels.models.areas.specification import AreaSpecification
from surveymodels.models.base.likelihood import SurveyLikelihoodModel
from surveymodels.models.results import SurveyResults
from surveymodels.models.specification.specification import Specification


class ModelWithAreas(SurveyLikelihoodModel):
    """Its ``_specify`` returns an ``AreaSpecification`` if the frame has areas."""

    _takes_area_effect = True
    _area_results_class: ClassVar[type[AreaResults]] = AreaResults

    def _results_for(self, specification: Specification, fit: Fit) -> SurveyResults:
        if isinstance(specification, AreaSpecification):
            return self._area_results_class(self, specification, cast(AreaFit, fit))
        return super()._results_for(specification, fit)
