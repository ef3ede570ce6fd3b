"""The coefficients and the summary of a fit, as plain values and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NoReturn

import numpy as np
import pandas as pd

from surveymodels.design.variance.degrees import CovarianceComponent, CovarianceComponents
from surveymodels.display.page import Figure
from surveymodels.errors.messages import without_rows
from surveymodels.models.results.coefficients import Coefficients
from surveymodels.models.results.summary import Heading
from surveymodels.models.specification.parameters import ClassTable, Parameters
from surveymodels.persistence.plain import (
    Plain,
    frame_from,
    index_from,
    matrix_from,
    plain_covariance,
    plain_frame,
    plain_index,
)
from surveymodels.persistence.removal import needs_sample


@dataclass(frozen=True, repr=False)
class KeptModel:
    """The ``model`` of a fit without data: the names that tables of results look for."""

    description: str
    formula: str | None
    endog_names: object
    exog_names: list[str] | None
    param_names: list[str]

    @staticmethod
    def plain(model: object, param_names: list[str]) -> Plain:
        formula = getattr(model, "formula", None)
        return {
            "description": repr(model),
            "formula": None if formula is None else str(formula),
            "endog_names": getattr(model, "endog_names", None),
            "exog_names": getattr(model, "exog_names", None),
            "param_names": param_names,
        }

    @property
    def data(self) -> SimpleNamespace:
        return SimpleNamespace(
            xnames=self.exog_names, ynames=self.endog_names, param_names=self.param_names
        )

    def __getattr__(self, name: str) -> NoReturn:
        raise needs_sample(f"model.{name}", "Build the model from the data again.")

    def __repr__(self) -> str:
        return self.description


def plain_coefficients(coefficients: Coefficients) -> Plain:
    parameters = coefficients.parameters
    table = parameters.table
    return {
        "index": plain_index(parameters.index),
        "terms": {str(name): places.tolist() for name, places in parameters.terms.items()},
        "table": table and [plain_index(table.terms), plain_index(table.classes), table.places],
        "extra": list(parameters.extra),
        "fixed": list(parameters.fixed),
        "values": np.array(coefficients.values),
        "cov": plain_covariance(coefficients.cov),
        "se": np.array(coefficients.se),
        "inestimable": np.array(coefficients.inestimable),
        "ratio_name": coefficients.ratio_name,
        "cautions": list(map(without_rows, coefficients.cautions)),
    }


def coefficients_from(plain: Plain) -> Coefficients:
    table = None
    if plain["table"] is not None:
        terms, classes, places = plain["table"]
        table = ClassTable(index_from(terms), index_from(classes), places)
    positions = {name: np.array(places, np.intp) for name, places in plain["terms"].items()}
    fixed = tuple(plain.get("fixed", ()))  # which earlier files lack
    return Coefficients(
        Parameters(index_from(plain["index"]), positions, table, tuple(plain["extra"]), fixed),
        plain["values"],
        matrix_from(plain["cov"]),
        plain["se"],
        plain["inestimable"],
        plain["ratio_name"],
        tuple(plain["cautions"]),
    )


def plain_components(components: CovarianceComponents) -> Plain:
    parts = [
        (plain_covariance(cov), float(df), is_between)
        for cov, df, is_between in components.components
    ]
    return {"design_df": components.design_df, "parts": parts}


def components_from(plain: Plain) -> CovarianceComponents:
    parts = [CovarianceComponent(matrix_from(cov), *rest) for cov, *rest in plain["parts"]]
    return CovarianceComponents(plain["design_df"], parts)


def plain_heading(heading: Heading) -> Plain:
    def facts(given: Mapping[str, str]) -> list[tuple[str, str, bool]]:
        return [(name, str(fact), isinstance(fact, Figure)) for name, fact in given.items()]

    return {
        "title": str(heading.title),
        "facts": facts(heading.facts),
        "design": facts(heading.design),
        "notes": list(map(without_rows, heading.notes)),
        "steps": facts(heading.steps),
    }


def heading_from(plain: Plain) -> Heading:
    def facts(key: str) -> dict[str, str]:
        return {name: Figure(fact) if is_figure else fact for name, fact, is_figure in plain[key]}

    return Heading(plain["title"], facts("facts"), facts("design"), plain["notes"], facts("steps"))


def plain_figure(value: object) -> Plain:
    """Return a number or small table that describes the whole fit."""
    if isinstance(value, pd.DataFrame):
        return {"frame": plain_frame(value)}
    if isinstance(value, dict) and isinstance(next(iter(value.values()), None), pd.Series):
        return {"rows": plain_frame(pd.DataFrame(list(value.values()), list(value)))}
    return {"value": value.item() if isinstance(value, np.generic) else value}


def figure_from(plain: Plain) -> object:
    if "rows" in plain:
        return dict(frame_from(plain["rows"]).iterrows())
    return frame_from(plain["frame"]) if "frame" in plain else plain["value"]
