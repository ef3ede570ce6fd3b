"""Moving the weight of nonrespondents to respondents."""

from __future__ import annotations

from typing import cast

import numpy as np
from statsmodels.genmod.families import Binomial

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import Crossed, StepDefinition
from surveymodels.data.namespace import Formula, capture
from surveymodels.design.base import AnyDesign, after_step, columns_named, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.extra_variance import Extras
from surveymodels.design.variance.formulas import Clusters
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.weights.cell_scaled import cell_totals, scaled_by_cell
from surveymodels.design.weights.stack import Weights
from surveymodels.design.weights.steps import (
    AppliedStep,
    PoissonSelection,
    Step,
    convergence_advice,
    fay_advice,
    in_replicate,
)
from surveymodels.display.progress import progress
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public
from surveymodels.fitting.indexed.families import Logistic
from surveymodels.fitting.indexed.likelihood import IndexLikelihood
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.fitting.solving.refit import refit
from surveymodels.fitting.weighted_equation import WeightedEquation
from surveymodels.linalg.matrices import indicator
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column, Columns
from surveymodels.weighting.auxiliary import Auxiliary
from surveymodels.weighting.cells import cell_factors, cell_means
from surveymodels.weighting.lone_cells import warn_of_lone_respondents
from surveymodels.weighting.margins import NEEDED

_MAX_ITERATIONS = 100  # of the response model; far more than a logit needs if it has a fit
_NO_CHANCE = 1e-6  # a probability of response that only separation gives: no respondent is alike
_LEAST_CHANCE = 1e-4  # below this, it is no accident that each nonrespondent cluster is one row


class WeightingClasses(Step):
    """Gives each class's whole weight to its respondents, whom ``responded`` marks with 1.

    See "Influence through weighting steps", docs/formulas.md.
    """

    def __init__(self, sample: Sample, classes: Labels, responded: np.ndarray) -> None:
        self._classes = classes
        self._responded = responded
        self.selection = sample.selection_of(responded)
        self.adds_variance = bool(sample.sampled_fraction.any())
        arguments = {"classes": Crossed.of(classes.levels.names, if_none="one")}
        self.definition = StepDefinition("adjust_nonresponse", "classes: {classes}", arguments)

    def apply(self, weights: Weights) -> Weights:
        classes = self._classes
        respondent_weights = weights.scaled(self._responded)
        of_everyone = cell_totals(weights, classes)
        of_respondents = cell_totals(respondent_weights, classes)
        factors = cell_factors(classes, of_everyone, of_respondents, "no respondent")
        return scaled_by_cell(respondent_weights, classes.codes, factors)

    def pull_back(self, influence: Influence, n_statistics: int, applied: AppliedStep) -> Influence:
        """Return ``g u + (1 - g) m``, for the factor g and the respondents' mean m of u."""
        classes = self._classes
        factors = applied.factors
        means = cell_means(influence, n_statistics, classes, applied.after)
        basis = indicator(classes.codes, classes.size, 1 - factors)
        return influence.scaled(factors) + Influence(InfluenceTerm(basis, means))

    def extra_variance(
        self, influence: Influence, n_statistics: int, applied: AppliedStep
    ) -> Extras:
        classes = self._classes
        factors = applied.factors
        means = cell_means(influence, n_statistics, classes, applied.after)
        centring = InfluenceTerm(indicator(classes.codes, classes.size, -factors), means)
        residuals = influence.scaled(factors) + Influence(centring)
        return applied.response_variance(residuals, n_statistics)


class Propensity(Step):
    """Divides by the probability of response, from a weighted logistic regression.

    See "Influence through weighting steps", docs/formulas.md.
    """

    def __init__(self, sample: Sample, formula: Formula, responded: np.ndarray) -> None:
        auxiliary = Auxiliary(sample, formula)
        self.auxiliary = auxiliary
        self._responded = responded[auxiliary.rows]
        self._index = sample.table.frame.index

        one_predictor = LinearPredictors.of(np.arange(auxiliary.x.shape[1])[None])
        self._likelihood = IndexLikelihood(
            one_predictor, Logistic(Binomial()), auxiliary.x, self._responded
        )
        weighted_equation = WeightedEquation(
            sample,
            auxiliary.rows,
            self._likelihood,
            patterns=None,
            weighted=True,
            names=auxiliary.names,
            allows_aliasing=True,
        )
        self._solution = weighted_equation.solve(None, _MAX_ITERATIONS)
        self._reference = weighted_equation.reference

        self.columns = auxiliary.predictors.columns
        self.selection = sample.selection_of(responded)
        self.adds_variance = bool(sample.sampled_fraction.any())
        arguments = {"formula": auxiliary.expression}
        self.definition = StepDefinition("adjust_nonresponse", "propensity: {formula}", arguments)

    def apply(self, weights: Weights) -> Weights:
        rows = self.auxiliary.rows
        before = weights.values.take(rows, axis=1)
        refits = refit(self._likelihood, before[1:], self._solution, self._reference)
        params_by_set = np.vstack([self._solution.params, refits.params])
        if not self._solution.converged:
            params_by_set[0] = np.nan

        after = weights.zeros()
        for set_number, params in enumerate(progress(params_by_set, "Adjusting replicates")):
            after[set_number, rows] = self._adjusted(before[set_number], params, set_number)
        return weights.with_values(after)

    def pull_back(self, influence: Influence, n_statistics: int, applied: AppliedStep) -> Influence:
        """Return ``g u``, for the factor g, plus each row's effect through the response model."""
        probability = self._probabilities(self._solution.params)
        through_model = self._through_model(influence, n_statistics, applied, probability)
        residuals = self.auxiliary.by_design_row(self._responded - probability)
        return influence.scaled(applied.factors) + Influence(through_model.scaled(residuals))

    def extra_variance(
        self, influence: Influence, n_statistics: int, applied: AppliedStep
    ) -> Extras:
        probability = self._probabilities(self._solution.params)
        through_model = self._through_model(influence, n_statistics, applied, probability)
        residuals = influence.scaled(applied.factors) + Influence(through_model)
        return applied.response_variance(residuals, n_statistics)

    def _probabilities(self, params: np.ndarray) -> np.ndarray:
        """Return the probability of response of each row of the model."""
        return 1 / (1 + np.exp(-(self.auxiliary.x @ params)))

    def _adjusted(self, before: np.ndarray, params: np.ndarray, set_number: int) -> np.ndarray:
        """Return one set's new weights, for the rows of the model; raise if its fit is unusable."""
        if np.isnan(params).any():
            raise SurveyError(
                f"The response model did not converge{in_replicate(set_number)}. "
                f"{convergence_advice(before)}"
            )
        probability = self._probabilities(params)
        is_unrepresented = (probability < _NO_CHANCE) & (before != 0) & (self._responded == 0)
        if is_unrepresented.any():
            labels = self._index[self.auxiliary.rows[is_unrepresented]]
            raise SurveyError(
                f"No respondent is like the rows at index {listing(labels)}"
                f"{in_replicate(set_number)}, so their weight of "
                f"{before[is_unrepresented].sum():,.6g} would be lost. "
                f"Merge levels in {self.auxiliary.formula!r}, or drop the term that sets them "
                f"apart.{fay_advice(not before.all())}"
            )
        return np.where(self._responded * before != 0, before / probability, 0)

    def _through_model(
        self, influence: Influence, n_statistics: int, applied: AppliedStep, probability: np.ndarray
    ) -> InfluenceTerm:
        """Return a row's effect through the coefficients, per unit of its residual ``r - p``."""
        auxiliary = self.auxiliary
        # The derivative of each new weight in its linear predictor.
        weight_slopes = applied.after * auxiliary.by_design_row(probability - 1)
        slopes = influence.project(auxiliary.basis, weight_slopes, n_statistics)
        return InfluenceTerm(auxiliary.basis, slopes @ self._solution.bread)


def read_response(
    sample: Sample, responded: Column, role: str = "responded", unit: str = "respondent"
) -> np.ndarray:
    """Return 1 for a respondent and 0 for any other row.

    Messages call the argument ``role``, and a row that it marks a ``unit``.
    """
    labels = sample.table.labels(responded, role).where(sample.active).observed()
    values = labels.levels.tolist()
    if any(value not in (0, 1) for value in values):
        code = 1 if 1 in values else f"<the code of a {unit}>"
        raise SurveyError(
            f"{labels.name!r} must be true (1) for a {unit} and false (0) otherwise, but holds "
            f"{listing(values, 12)}. Subset away ineligible units, then pass a comparison such as "
            f"data[{labels.name!r}] == {code}."
        )
    remedy = f"Decide whether each of those is a {unit}, or subset them away as ineligible."
    sample.table.refuse(sample.active & (labels.codes < 0), labels.name, "missing", remedy)
    if not any(values):
        raise SurveyError(f"{labels.name!r} marks no {unit}. It must be true for a {unit}.")
    return np.array([*values, 0], dtype=float)[labels.codes]  # code -1 takes the last


def _warn_if_nonrespondents_lack_rows(
    sample: Sample, responded: np.ndarray, clusters: Clusters
) -> None:
    """Warn if a cluster that did not respond has one row's weight where the others have several."""
    counts = np.where(sample.active, sample.freq, 0)
    n_rows = np.bincount(clusters.codes, counts)
    weights = np.bincount(clusters.codes, sample.weights)
    has_responded = np.bincount(clusters.codes, counts * responded) > 0
    is_absent = (n_rows > 0) & ~has_responded
    if n_rows[is_absent].max() > 1:
        return
    chance = np.mean(n_rows[n_rows > 0] == 1) ** is_absent.sum()

    # Weights that were divided among a cluster's rows are sound.
    of_cluster = weights[has_responded].mean()
    of_row = of_cluster / n_rows[has_responded].mean()
    is_one_rows_weight = weights[is_absent].mean() < (of_cluster + of_row) / 2
    if chance < _LEAST_CHANCE and is_one_rows_weight:
        warn(
            f"Whole clusters respond, with {n_rows[has_responded].mean():.2f} rows on average, but "
            f"each of the {is_absent.sum():,} that did not has one row. The adjustment adds the "
            "weights of rows, so it makes up for too little. To count clusters, use "
            "sv.two_phase(design, responded, strata=classes).",
            DataWarning,
        )


@public
def adjust_nonresponse(
    design: AnyDesign, responded: Column, *, classes: Columns = None, formula: str | None = None
) -> AnyDesign:
    """Give the weight of nonrespondents to similar respondents.

    Nonrespondents stay in the design with zero weight. Call it once for each level of
    response, such as household and then person.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    responded : column
        True or 1 for a respondent, false or 0 otherwise.
    classes : column or list of columns, optional
        Weighting classes, each of which keeps its total weight. The default is one class.
    formula : str, optional
        Instead, divide by the propensity from a weighted logistic regression, ``"~ age + region"``.

    Returns
    -------
    design

    Examples
    --------
    >>> import surveymodels as sv
    >>> nhanes = sv.datasets.load_nhanes()
    >>> design = sv.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    >>> adjusted = sv.adjust_nonresponse(design, nhanes["HI_CHOL"].notna(), classes="agecat")
    >>> sv.mean(adjusted, "HI_CHOL").estimate.round(3).tolist()
    [0.109]
    """
    sample = sample_of(design)
    if classes is not None and formula is not None:
        raise SurveyError("Give classes or formula, not both.")
    status = read_response(sample, responded)

    step: Step
    if formula is None:
        cells = sample.table.complete_groups(classes, "classes", NEEDED, sample.active)
        step = WeightingClasses(sample, cells, status)
        class_variables = [cells]
    else:
        formula = capture(formula, sample.table.frame.columns)
        step = Propensity(sample, formula, status)
        class_variables = step.auxiliary.classes()
    clusters = cast(PoissonSelection, step.selection).clusters
    if clusters is not None:
        _warn_if_nonrespondents_lack_rows(sample, status, clusters)
    named = columns_named(sample.table, responded=responded, classes=classes)
    step.columns = [*step.columns, *named]
    recipe = Recipe(None, "adjust_nonresponse", design, responded, classes=classes, formula=formula)
    adjusted = after_step(design, step, recipe)
    warn_of_lone_respondents(sample, sample_of(adjusted), class_variables)
    return adjusted
