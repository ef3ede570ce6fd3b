"""Moving the weight of nonrespondents to respondents."""

from __future__ import annotations

import numpy as np
from statsmodels.genmod.families import Binomial

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import Crossed, StepDefinition
from surveymodels.data.namespace import Formula, capture
from surveymodels.design.base import AnyDesign, after_step, columns_named, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.extra_variance import Extras
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.weights.cell_scaled import cell_totals, scaled_by_cell
from surveymodels.design.weights.stack import Weights
from surveymodels.design.weights.steps import AppliedStep, Step, in_replicate
from surveymodels.display.progress import progress
from surveymodels.errors import SurveyError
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
from surveymodels.weighting.margins import NEEDED


class WeightingClasses(Step):
    def __init__(self, sample: Sample, classes: Labels, responded: np.ndarray) -> None:
        self._classes = classes
        self._responded = responded
        self.selection = sample.selection(responded)
        self.adds_variance = bool(sample.sampled_fraction.any())
        arguments = {"classes": Crossed.of(classes.levels.names, if_none="one")}
        self.definition = StepDefinition("adjust_nonresponse", "classes: {classes}", arguments)

    def applied(self, weights: Weights) -> Weights:
        classes = self._classes
        kept = weights.scaled(self._responded)
        everyone = cell_totals(weights, classes)
        respondents = cell_totals(kept, classes)
        factors = cell_factors(classes, everyone, respondents, "no respondent")
        return scaled_by_cell(kept, classes.codes, factors)

    def pull_back(self, influence: Influence, size: int, change: AppliedStep) -> Influence:
        classes = self._classes
        factor = change.factor
        means = cell_means(influence, size, classes, change.after, 1.0)
        basis = indicator(classes.codes, classes.size, 1 - factor)
        return influence.scaled(factor) + Influence(InfluenceTerm(basis, means))

    def extra_variance(self, influence: Influence, size: int, change: AppliedStep) -> Extras:
        classes = self._classes
        factor = change.factor
        means = cell_means(influence, size, classes, change.after, 1.0)
        centring = InfluenceTerm(indicator(classes.codes, classes.size, -factor), means)
        return change.response_variance(influence.scaled(factor) + Influence(centring), size)


class Propensity(Step):
    """Divides by the probability of response, from a weighted logistic regression."""

    def __init__(self, sample: Sample, formula: Formula, responded: np.ndarray) -> None:
        self._auxiliary = auxiliary = Auxiliary(sample, formula)
        self._responded = responded[auxiliary.rows]
        self._labels = sample.table.frame.index
        self._indices = LinearPredictors.of(np.arange(auxiliary.x.shape[1])[None])
        self._likelihood = IndexLikelihood(
            self._indices, Logistic(Binomial()), auxiliary.x, self._responded
        )
        weighted_equation = WeightedEquation(
            sample, auxiliary.rows, self._likelihood, None, True, auxiliary.names, True
        )
        self._solution = weighted_equation.solve(None, 100)
        self._reference = weighted_equation.reference
        self.columns = auxiliary.predictors.columns
        self.selection = sample.selection(responded)
        self.adds_variance = bool(sample.sampled_fraction.any())
        arguments = {"formula": auxiliary.expression}
        self.definition = StepDefinition("adjust_nonresponse", "propensity: {formula}", arguments)

    def _probabilities(self, params: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-(self._auxiliary.x @ params)))

    def apply(self, weights: Weights) -> np.ndarray:
        rows = self._auxiliary.rows
        before = weights.values.take(rows, axis=1)
        refits = refit(self._likelihood, before[1:], self._solution, self._reference)
        stack = np.vstack([self._solution.params, refits.params])
        stack[0] = stack[0] if self._solution.converged else np.nan
        after = weights.zeros()
        for at, params in enumerate(progress(stack, "Adjusting replicates")):
            if np.isnan(params).any():
                raise SurveyError(
                    f"The response model did not converge{in_replicate(at)}. Simplify it."
                )
            chance = self._probabilities(params)
            alone = (chance < 1e-6) & (before[at] != 0) & (self._responded == 0)
            if alone.any():
                raise SurveyError(
                    f"No respondent is like the rows at index {listing(self._labels[rows[alone]])}"
                    f"{in_replicate(at)}, so their weight of {before[at, alone].sum():,.6g} would "
                    f"be lost. Merge levels in {self._auxiliary.formula!r}."
                )
            after[at, rows] = np.where(self._responded * before[at] != 0, before[at] / chance, 0)
        return after

    def _through_model(
        self, influence: Influence, size: int, change: AppliedStep
    ) -> tuple[InfluenceTerm, np.ndarray]:
        """Return the effect of a row's score, per unit of it, and the probabilities of response."""
        auxiliary = self._auxiliary
        chance = self._probabilities(self._solution.params)
        slopes = influence.project(
            auxiliary.basis, change.after * auxiliary.spread(chance - 1), size
        )
        return InfluenceTerm(auxiliary.basis, slopes @ self._solution.bread), chance

    def pull_back(self, influence: Influence, size: int, change: AppliedStep) -> Influence:
        part, chance = self._through_model(influence, size, change)
        score = self._auxiliary.spread(self._responded - chance)
        return influence.scaled(change.factor) + Influence(part.scaled(score))

    def extra_variance(self, influence: Influence, size: int, change: AppliedStep) -> Extras:
        part, _ = self._through_model(influence, size, change)
        return change.response_variance(influence.scaled(change.factor) + Influence(part), size)


def read_response(
    sample: Sample, responded: Column, role: str = "responded", who: str = "a respondent"
) -> np.ndarray:
    """Return 1 for a respondent and 0 otherwise."""
    labels = sample.table.labels(responded, role).where(sample.active).observed()
    values = labels.levels.tolist()
    if any(value not in (0, 1) for value in values):
        raise SurveyError(
            f"{labels.name!r} must be true (1) for {who} and false (0) otherwise, but holds "
            f"{listing(values, 12)}. Subset away ineligible units, then pass a comparison such as "
            f"data[{labels.name!r}] == {1 if 1 in values else f'<the code of {who}>'}."
        )
    remedy = f"Decide whether each of those is {who}, or subset them away as ineligible."
    sample.table.refuse(sample.active & (labels.codes < 0), labels.name, "missing", remedy)
    if not any(values):
        raise SurveyError(f"{labels.name!r} marks no {who[2:]}. It must be true for {who}.")
    return np.array([*values, 0], dtype=float)[labels.codes]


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
        step = WeightingClasses(
            sample, sample.table.complete_groups(classes, "classes", NEEDED, sample.active), status
        )
    else:
        formula = capture(formula, sample.table.frame.columns)
        step = Propensity(sample, formula, status)
    step.columns = [*step.columns, *columns_named(sample.table, r=responded, classes=classes)]
    recipe = Recipe(None, "adjust_nonresponse", design, responded, classes=classes, formula=formula)
    return after_step(design, step, recipe)
