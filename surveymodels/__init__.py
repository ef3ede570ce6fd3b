"""Formula-driven models and model-assisted estimation for complex surveys."""

from surveymodels.design.replicate import ReplicateDesign
from surveymodels.design.survey import SurveyDesign
from surveymodels.estimation.direct import mean, ratio, total
from surveymodels.estimation.estimates import Estimates
from surveymodels.estimation.population import Population
from surveymodels.estimation.quantiles import quantile
from surveymodels.models.adapter import SurveyAdapter
from surveymodels.models.base import SurveyLikelihoodModel
from surveymodels.models.glm import SurveyGLM
from surveymodels.models.mnlogit import SurveyMNLogit
from surveymodels.models.ordered import SurveyOrdered
from surveymodels.models.results import SurveyResults

__version__ = "0.1.0"
