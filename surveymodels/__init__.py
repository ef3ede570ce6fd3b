"""Formula-driven models and model-assisted estimation for complex surveys."""

from surveymodels import datasets, errors, simulation
from surveymodels import typing as typing
from surveymodels.design.base import Design
from surveymodels.design.replicate import ReplicateDesign
from surveymodels.design.survey import SurveyDesign
from surveymodels.errors import SurveyError
from surveymodels.estimation.direct.moments import correlation, variance
from surveymodels.estimation.direct.quantiles import quantile
from surveymodels.estimation.direct.totals_and_means import mean, ratio, total
from surveymodels.estimation.population.population import Population
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.inference.margin_results import Margins
from surveymodels.inference.ranks import rank_test
from surveymodels.inference.survival import survival
from surveymodels.io.read import read_data
from surveymodels.models.adapter import SurveyAdapter
from surveymodels.models.areas.results import AreaResults
from surveymodels.models.base.estimating import SurveyEstimatingModel
from surveymodels.models.base.likelihood import SurveyLikelihoodModel
from surveymodels.models.cox.model import SurveyCox
from surveymodels.models.cox.results import CoxResults
from surveymodels.models.fay_herriot.model import FayHerriot
from surveymodels.models.fay_herriot.results import FayHerriotResults
from surveymodels.models.glm import GLMResults, SurveyGLM
from surveymodels.models.iv.model import SurveyIV
from surveymodels.models.iv.results import IVResults
from surveymodels.models.loglinear.model import LogLinearIPF, independence_test
from surveymodels.models.loglinear.results import LogLinearResults
from surveymodels.models.mnlogit import SurveyMNLogit
from surveymodels.models.nonignorable.model import NonignorableResponseModel
from surveymodels.models.nonignorable.results import NonignorableResults
from surveymodels.models.ordered import SurveyOrdered
from surveymodels.models.pooled import PooledResults, pool
from surveymodels.models.results import SurveyResults
from surveymodels.panel.estimator import link_relative
from surveymodels.panel.results import LinkRelativeResults
from surveymodels.persistence.stored_paths import register_stored_paths
from surveymodels.tables.crosstab import crosstab
from surveymodels.tables.describe import describe
from surveymodels.tables.distribution import ecdf, histogram
from surveymodels.weighting.calibration import calibrate
from surveymodels.weighting.cells import normalize, poststratify
from surveymodels.weighting.nonresponse import adjust_nonresponse
from surveymodels.weighting.raking import rake
from surveymodels.weighting.ratios import ratio_total, sequential_ratio
from surveymodels.weighting.report import weight_report
from surveymodels.weighting.smoothing import smooth_weights
from surveymodels.weighting.trimming import trim, winsorize
from surveymodels.weighting.two_phase import two_phase

register_stored_paths()

__version__ = "0.2.0"

__all__ = [
    "AreaResults",
    "CoxResults",
    "Design",
    "Estimates",
    "FayHerriot",
    "FayHerriotResults",
    "GLMResults",
    "IVResults",
    "LinkRelativeResults",
    "LogLinearIPF",
    "LogLinearResults",
    "Margins",
    "NonignorableResponseModel",
    "NonignorableResults",
    "PooledResults",
    "Population",
    "ReplicateDesign",
    "SurveyAdapter",
    "SurveyCox",
    "SurveyDesign",
    "SurveyError",
    "SurveyEstimatingModel",
    "SurveyGLM",
    "SurveyIV",
    "SurveyLikelihoodModel",
    "SurveyMNLogit",
    "SurveyOrdered",
    "SurveyResults",
    "adjust_nonresponse",
    "calibrate",
    "correlation",
    "crosstab",
    "datasets",
    "describe",
    "ecdf",
    "errors",
    "histogram",
    "independence_test",
    "link_relative",
    "mean",
    "normalize",
    "pool",
    "poststratify",
    "quantile",
    "rake",
    "rank_test",
    "ratio",
    "ratio_total",
    "read_data",
    "sequential_ratio",
    "simulation",
    "smooth_weights",
    "survival",
    "total",
    "trim",
    "two_phase",
    "variance",
    "weight_report",
    "winsorize",
]
