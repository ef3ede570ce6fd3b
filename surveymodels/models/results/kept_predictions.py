"""Predicting new rows from a fit whose data were removed."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.columns.table import Table
from surveymodels.data.formula.predictors import Predictors
from surveymodels.data.sample_rows import NeedsRows
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import DataWarning, SurveyError, SurveyWarning, ignoring, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.removal.errors import Imputation
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_totals import fitted_rows
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.links import link_from, plain_link
from surveymodels.fitting.loglinear.conditional import ConditionalProbabilities
from surveymodels.fitting.plain_functions import function_from, plain_function
from surveymodels.fitting.user.mean import UserMean
from surveymodels.models.results.kept_fit import KeptFit, plain_fit
from surveymodels.models.results.new_rows import NewRows, read_given_rows
from surveymodels.models.results.predictions import Predicting, Quantity
from surveymodels.models.specification.area_predictors import AreaPredictors
from surveymodels.models.specification.poststrata import Poststrata
from surveymodels.models.specification.specification import Specification
from surveymodels.persistence.plain import Plain, index_from, plain_index
from surveymodels.persistence.removal import needs_sample
from surveymodels.typing import Column, Frame


def plain_predictions(
    spec: Specification, fit: Fit, quantity_of: Callable[[str], Quantity]
) -> Plain:
    """Return what predicting new rows needs; or, with a warning, why that takes the sample."""
    quantities: dict[str, Plain] = {}
    refusals: dict[str, str] = {}
    try:
        with ignoring(SurveyWarning):  # they were given with the fit, or will be with predictions
            for which in ("mean",) if spec.build_other else ("mean", "linear"):
                try:
                    quantity = quantity_of(which)
                except SurveyError as error:
                    refusals[which] = str(error)
                else:
                    quantities[which] = _plain_quantity(quantity, spec, fit)
            encoder = spec.frame.predictors.plain()
            kept_fit = plain_fit(fit)
    except NotImplementedError as error:  # a user's model with no predict
        return {"refusal": str(error)}
    except NeedsRows as error:
        message = f"Without its data, this fit cannot predict. {error}"
        warn(message, DataWarning)
        return {"refusal": message}
    return {
        "quantities": quantities,
        "refusals": refusals,
        "encoder": encoder,
        "width": int(spec.frame.x.shape[1]),
        "offsets": dict(spec.offsets),
        "event": str(spec.event),
        "is_share": bool(spec.is_share),
        "fit": kept_fit,
    }


def _plain_quantity(quantity: Quantity, spec: Specification, fit: Fit) -> Plain:
    rows = spec.frame.predictors.sample_rows
    return {
        "function": plain_function(quantity.function, fit.solution.params, rows),
        "labels": plain_index(quantity.labels),
        "is_mean": quantity.is_mean,
        "link": plain_link(quantity.link),
        "is_probability": bool(quantity.is_probability),
    }


class KeptPredicting(Predicting):
    """Predictions from what :func:`plain_predictions` kept."""

    def __init__(self, plain: Plain, imputation: Imputation | None = None) -> None:
        self._plain = plain
        self._encoder = _encoder_from(plain["encoder"])
        self._quantities = {
            which: _quantity_from(quantity) for which, quantity in plain["quantities"].items()
        }
        self._fit = KeptFit.of(plain["fit"], imputation)
        for quantity in self._quantities.values():
            if isinstance(quantity.function, ConditionalProbabilities):
                self._fit.score_map = quantity.function.likelihood.score_map(self._fit.params)

        self.fit = cast(Fit, self._fit)  # it has all that predictions read of one
        self.params = self._fit.params
        self.event = plain["event"]
        self.definition = None

    def quantity(self, which: str) -> Quantity:
        plain = self._plain
        if which == "prob" and plain["is_share"]:
            which = "mean"
        if which in self._quantities:
            return self._quantities[which]
        if which in plain["refusals"]:
            raise SurveyError(plain["refusals"][which])
        mean = self._quantities.get("mean")
        if mean is not None and isinstance(mean.function, UserMean):
            return self._other_quantity(mean.function, which)
        raise SurveyError(f"This fit has no which={which!r}. Use {listing(self._quantities)}.")

    def _other_quantity(self, mean: UserMean, which: str) -> Quantity:
        """Return another of a wrapped model's predictions, unless it reads the model's rows."""
        trial = np.ones((2, self._plain["width"]))
        try:
            return Quantity.of_own(mean.for_which(which, self.params, trial))
        except SurveyError:
            raise
        except (AttributeError, IndexError, ValueError) as error:
            raise SurveyError(
                f"which={which!r} fails ({error}). If the model has it, it needs the sample, which "
                "remove_data() has taken out."
            ) from error

    def rows(
        self, exog: Frame | ArrayLike | None, transform: bool, offset: Column, exposure: Column
    ) -> NewRows:
        if exog is None:
            remedy = "Pass the rows to predict(), or work it out before removing the data."
            raise needs_sample("Predicting the rows of the fit", remedy)
        plain = self._plain
        given = {"offset": offset, "exposure": exposure}
        return read_given_rows(
            exog, transform, given, plain["offsets"], plain["width"], self._encoder_for
        )

    def _encoder_for(self, table: Table) -> Predictors:
        encoder = self._encoder
        return encoder.for_table(table) if isinstance(encoder, AreaPredictors) else encoder

    def statistic(self, function: RowFunction, rows: NewRows) -> Statistic:
        if isinstance(self._encoder, AreaPredictors):
            return self._encoder.row_statistic(self.fit, function, rows.x, rows.table)
        return fitted_rows(self.fit, function, rows.x)


def _quantity_from(plain: Plain) -> Quantity:
    return Quantity(
        function_from(plain["function"]),
        index_from(plain["labels"]),
        plain["is_mean"],
        link_from(plain["link"]),
        plain["is_probability"],
    )


def _encoder_from(plain: Plain) -> Predictors:
    predictors = Predictors.from_plain(plain)
    if "areas" in plain:
        return AreaPredictors(predictors, index_from(plain["areas"]))
    return Poststrata(predictors.factors) if "is_poststrata" in plain else predictors
