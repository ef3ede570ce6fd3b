"""The results of a fit. The public classes delegate to the functions of the other modules."""

from surveymodels.models.results.survey_results import SurveyResults

__all__ = ["SurveyResults"]
