"""The functions that fits predict with, as plain values and back. The keys are stored in files."""

from __future__ import annotations

import numpy as np

from surveymodels.data.sample_rows import NeedsRows, SampleRows
from surveymodels.fitting.areas.likelihood import EffectPosterior
from surveymodels.fitting.areas.mean import AreaMean
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.categorical import Cumulative, LinearIndicators, Multinomial
from surveymodels.fitting.indexed.families import Family
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.likelihood import MeanFunction
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.fitting.indexed.links import Link, link_from, plain_link
from surveymodels.fitting.loglinear.conditional import ConditionalProbabilities
from surveymodels.fitting.loglinear.likelihood import TableLikelihood
from surveymodels.fitting.loglinear.structure import TableStructure
from surveymodels.fitting.selection.normal_rows import Exponential, NormalMean, OutcomeFunction
from surveymodels.fitting.user.mean import UserMean
from surveymodels.persistence.plain import (
    Plain,
    index_from,
    matrix_from,
    plain_index,
    plain_matrix,
)


class _InverseLink(MeanFunction):
    """A family's mean, without its variance."""

    width = 1

    def __init__(self, link: Link) -> None:
        self._link = link
        self.is_linear = link.name == "identity"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self._link.mean(eta)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self._link.slope(eta)


def plain_function(function: RowFunction, params: np.ndarray, rows: SampleRows) -> Plain:
    """Return a function without any row; raise ``NeedsRows`` if at ``params`` it needs some."""
    if isinstance(function, UserMean):
        return {"kind": "predict", **function.plain(params, rows)}
    if isinstance(function, ConditionalProbabilities):
        return _plain_table(function)
    if not isinstance(function, IndexFunction):
        raise TypeError(f"{type(function).__name__} has no plain form.")

    response = _plain_response(function.mean_function)
    if rows.are_in(response.get("link")):
        raise NeedsRows("The link seems to hold rows of the sample. Give it fixed constants.")
    plain: Plain = {
        "kind": "outcome" if isinstance(function, OutcomeFunction) else "index",
        "predictors": _plain_predictors(function.predictors),
        "response": response,
    }
    if isinstance(function, AreaMean):
        posterior = function.posterior_means if function.is_linear else function.posterior
        areas = {"loadings": function.loadings, "nodes": posterior.nodes}
        plain |= {"kind": "areas", **areas, "weights": posterior.weights}
    return plain


def function_from(plain: Plain) -> RowFunction:
    kind = plain["kind"]
    if kind == "predict":
        return UserMean.from_plain(plain)
    if kind == "table":
        return _table_from(plain)
    function_class = OutcomeFunction if kind == "outcome" else IndexFunction
    function = function_class(
        _predictors_from(plain["predictors"]), _response_from(plain["response"])
    )
    if kind != "areas":
        return function
    posterior = EffectPosterior(plain["nodes"], plain["weights"])
    return AreaMean(function, plain["loadings"], posterior, posterior.mean)


def _plain_predictors(predictors: LinearPredictors) -> Plain:
    return {
        "groups": [
            (int(columns.start), int(columns.stop), int(count))
            for columns, count in predictors.groups
        ],
        "expansion": plain_matrix(predictors.expansion),
        "constant": predictors.constant,
        "shift": predictors.shift,
    }


def _predictors_from(plain: Plain) -> LinearPredictors:
    groups = tuple((slice(start, stop), count) for start, stop, count in plain["groups"])
    expansion = matrix_from(plain["expansion"])
    return LinearPredictors(groups, expansion, plain["constant"], plain["shift"])


def _plain_response(response: MeanFunction) -> Plain:
    width = int(response.width)
    if isinstance(response, Family):
        return {"kind": "link", "link": plain_link(response.link)}
    if isinstance(response, Multinomial):
        return {"kind": "multinomial", "classes": width, "base": int(response.base)}
    if isinstance(response, Cumulative):
        return {"kind": "cumulative", "classes": width, "link": response.link}
    if isinstance(response, LinearIndicators):
        return {"kind": "linear", "classes": width}
    if isinstance(response, NormalMean):
        original = response.original
        return {"kind": "normal", "original": None if original is None else list(original)}
    raise TypeError(f"{type(response).__name__} has no plain form.")


def _response_from(plain: Plain) -> MeanFunction:
    kind = plain["kind"]
    if kind == "multinomial":
        return Multinomial(plain["classes"], plain["base"])
    if kind == "cumulative":
        return Cumulative(plain["classes"], plain["link"])
    if kind == "linear":
        return LinearIndicators(plain["classes"])
    if kind == "normal":
        return NormalMean(None if plain["original"] is None else Exponential(*plain["original"]))
    return _InverseLink(link_from(plain["link"]))


def _plain_table(function: ConditionalProbabilities) -> Plain:
    structure = function.likelihood.structure
    return {
        "kind": "table",
        "levels": [plain_index(levels) for levels in structure.levels],
        "n_given": structure.n_given,
        "terms": [[structure.names[axis] for axis in term] for term in structure.terms],
        "support": function.likelihood.support,
        "is_estimable": function.is_estimable,
    }


def _table_from(plain: Plain) -> ConditionalProbabilities:
    levels = [index_from(variable) for variable in plain["levels"]]
    structure = TableStructure(levels, plain["n_given"], plain["terms"])
    likelihood = TableLikelihood(structure, plain["support"])
    function = ConditionalProbabilities(likelihood, null=np.empty((0, 0)))
    function.is_estimable = plain["is_estimable"]
    return function
