"""A design described by strata, clusters and weights."""

from __future__ import annotations

import functools
from typing import Literal, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.columns.table import Table
from surveymodels.design.base import (
    Design,
    columns_named,
    read_table,
    read_weights,
    with_variance_method,
)
from surveymodels.design.replicate import ReplicateDesign, replicate_sample
from surveymodels.design.replicates import schemes
from surveymodels.design.replicates.hadamard import hadamard
from surveymodels.design.samples.declaration import (
    ROUNDING,
    SAME_PROBABILITY,
    one_value_a_row,
    read_stages,
)
from surveymodels.design.samples.linearized import LinearizedSample
from surveymodels.design.samples.stages import LonelyRule, Stage
from surveymodels.design.variance.formulas import JointProbabilities, VarianceFormula
from surveymodels.display.page import count_figure
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import check_choice
from surveymodels.errors.public_calls import public_methods
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column, Columns, Frame, Seed

PpsMethod = Literal["brewer"]
ReplicationMethod = Literal["brr", "fay", "jk1", "jk2", "jkn", "bootstrap"]

_JACKKNIVES = ("jk1", "jk2", "jkn")
_BOOTSTRAP_REPLICATES = 500  # the documented default
_ROUNDED_WEIGHT = 1e-4  # how far a weight, as rounded in a file, may be from 1 over its probability


@public_methods
class SurveyDesign(Design):
    """How a sample was drawn. Variances are by Taylor linearization.

    A design never changes, and never changes the caller's frame. Each argument that describes
    rows is a column name or an array.

    Parameters
    ----------
    data : DataFrame
        One row a sampled unit; pandas or Polars.
    weights, probs : column, optional
        Sampling weights, or inclusion probabilities (a list is multiplied). With neither,
        weights follow from ``fpc`` or ``joint_probs``, and are otherwise 1.
    strata : column or list of columns, optional
        First-stage strata. A list is crossed.
    psu : column or list of columns, optional
        The cluster at each stage. Ids are read within their stratum or earlier cluster.
    fpc : column, number or list of them, optional
        At each stage, the population count or the sampling fraction. Without it the first
        stage counts as drawn with replacement.
    joint_probs : array, optional
        The matrix of joint inclusion probabilities, for the Horvitz-Thompson variance.
    freq : column, optional
        The number of identical sampled units that a row stands for. Not a sampling weight.
    lonely_psu : {"raise", "certainty", "adjust", "average"}
        A stratum with one PSU is an error, adds no variance, is centred at the grand mean of
        the PSU totals, or gets the average variance of the other strata. At later stages, "adjust"
        borrows the variance within the other clusters.
    later_strata : list, optional
        The strata within the earlier cluster, for each stage after the first; None for a stage
        that has none.
    pps : {"brewer"}, optional
        The first stage was drawn without replacement with unequal probabilities: the first of
        ``probs``, else the first ``fpc``, else one over ``weights``.

    Examples
    --------
    >>> import surveymodels as sv
    >>> nhanes = sv.datasets.load_nhanes()
    >>> sv.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU").df
    16
    """

    def __init__(
        self,
        data: Frame,
        *,
        weights: Column = None,
        probs: Columns = None,
        strata: Columns = None,
        psu: Columns = None,
        fpc: Columns = None,
        joint_probs: ArrayLike | None = None,
        freq: Column = None,
        lonely_psu: LonelyRule = "raise",
        later_strata: Columns | None = None,
        pps: PpsMethod | None = None,
    ) -> None:
        check_choice("lonely_psu", lonely_psu, get_args(LonelyRule))
        if weights is not None and probs is not None:
            raise SurveyError("Give weights or probs, not both.")
        if joint_probs is not None and any(other is not None for other in (psu, fpc, freq)):
            raise SurveyError("joint_probs describes the whole design: omit psu, fpc and freq.")
        table = read_table(data)
        frequencies = _read_frequencies(table, freq)
        given_weights = None if weights is None else read_weights(table, weights, "weights")
        check_choice("pps", pps, (None, *get_args(PpsMethod)))
        if pps is not None and joint_probs is not None:
            raise SurveyError("Give pps or joint_probs, not both.")

        psu_probs = None
        if pps is not None:
            psu_probs = _first_stage_probabilities(table, probs, fpc, given_weights)
        strata_by_stage = [strata, *table.column_list(later_strata)]
        # Joint probabilities give the whole variance, so no stratum is lonely.
        lonely_rule: LonelyRule = lonely_psu if joint_probs is None else "certainty"
        stages = read_stages(table, strata_by_stage, psu, fpc, frequencies, lonely_rule, psu_probs)
        if psu is not None and (pps is not None or stages[-1].fraction.any()):
            _warn_of_unnamed_stages(len(table.column_list(probs)), len(stages))

        joint = None if joint_probs is None else _read_joint(joint_probs, len(table))
        unit_weights = given_weights
        if unit_weights is None:
            unit_weights = _implied_weights(table, probs, joint, fpc, stages)
        if joint is not None:
            _check_diagonal(joint, unit_weights)

        formulas = functools.partial(_variance_formulas, stages, lonely_rule, unit_weights, joint)
        self._sample = LinearizedSample(table, frequencies, unit_weights, stages, formulas)
        if joint is not None:
            self._sample.sampled_fraction = np.diag(joint)
        self._lonely_psu = lonely_psu
        self._joint = joint
        self._column_roles = columns_named(
            table, weights=weights, probs=probs, strata=strata, psu=psu, fpc=fpc, freq=freq
        )
        for columns in strata_by_stage[1:]:
            self._column_roles |= columns_named(table, later_strata=columns)
        self._facts = _describe(stages, lonely_psu, has_joint=joint is not None)
        recipe = Recipe(
            type(self),
            "",
            table.frame,
            weights=weights,
            probs=probs,
            strata=strata,
            psu=psu,
            fpc=fpc,
            joint_probs=joint,
            freq=freq,
            lonely_psu=lonely_psu,
            later_strata=later_strata,
            pps=pps,
        )
        self._remember(recipe)

    def to_replicates(
        self,
        method: ReplicationMethod,
        *,
        replicates: int | None = None,
        rho: float | None = None,
        mse: bool = True,
        rng: Seed = None,
    ) -> ReplicateDesign:
        """Build replicate weights for every stage, and redo every weighting step in each.

        Parameters
        ----------
        method : {"brr", "fay", "jk1", "jk2", "jkn", "bootstrap"}
            "jk1" is for a design without strata. The bootstrap is Rao and Wu's. BRR, Fay and
            "jk2" (one replicate a stratum) deal the PSUs of a stratum alternately into two halves.
        replicates : int, optional
            The number of bootstrap replicates (default 500), or the least number for BRR or Fay.
        rho : float, optional
            Fay's coefficient, at least 0 and below 1 (default 0.5).
        mse : bool
            Centre on the full-sample estimate. If false, on the mean of the replicates.
        rng : int or Generator, optional
            Seed of the bootstrap.

        Returns
        -------
        ReplicateDesign

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().cluster, weights="pw", psu="dnum")
        >>> sv.mean(design.to_replicates("jk1"), "api00").se.round(1).tolist()
        [26.6]
        """
        check_choice("method", method, get_args(ReplicationMethod))
        if rho is not None and method != "fay":
            raise SurveyError(f"rho is for method='fay', not {method!r}.")
        if replicates is not None and method in _JACKKNIVES:
            raise SurveyError("Leave replicates out for a jackknife, which has one a PSU.")
        if replicates is not None and replicates < 2:
            raise SurveyError(f"replicates={replicates} must be at least 2.")
        if method == "jk1" and _is_stratified(self._sample.stages[0]):
            raise SurveyError("method='jk1' would ignore the strata. Use method='jkn'.")

        if method == "bootstrap":
            draws = self._draw(replicates or _BOOTSTRAP_REPLICATES, np.random.default_rng(rng))
            return self._restore_draws(draws, mse)

        fay_rho = 0.0
        if method != "brr":
            fay_rho = schemes.DEFAULT_RHO if rho is None else rho
        min_replicates = replicates or 2
        if self._joint is not None:
            scheme = _joint_scheme(self._joint, method, fay_rho, min_replicates)
        elif method == "jk2":
            scheme = schemes.paired_jackknife(self._varying_stages())
        elif method in _JACKKNIVES:
            scheme = schemes.jackknife(self._varying_stages(), method)
        else:
            scheme = schemes.half_samples(self._varying_stages(), fay_rho, min_replicates)
        recipe = Recipe(self, "to_replicates", method, replicates=replicates, rho=rho, mse=mse)
        return self._replicated(scheme, mse, recipe)

    def _varying_stages(self) -> list[schemes.VaryingStage]:
        sample = cast(LinearizedSample, self._sample)
        return schemes.varying_stages(sample.stages, self._lonely_psu, sample.unit_weights)

    def _draw(self, n_replicates: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Return a bootstrap's draws: by stage, or a coin for each root of the joint kernel."""
        if self._joint is not None:
            return [rng.integers(0, 2, (n_replicates, len(self._joint)), np.int8)]
        stages = [varying.stage for varying in self._varying_stages()]
        return [schemes.draw_bootstrap(stage, n_replicates, rng) for stage in stages]

    def _restore_draws(self, draws: list[np.ndarray], mse: bool) -> ReplicateDesign:
        """Build a bootstrap. Its draws are stored, since a seed gives others in another NumPy."""

        def random_signs(n_roots: int) -> np.ndarray:
            return 2.0 * draws[0][:, :n_roots] - 1

        if self._joint is None:
            scheme = schemes.bootstrap(self._varying_stages(), draws)
        else:
            scheme = schemes.from_kernel(_kernel(self._joint), "bootstrap", random_signs, 1.0)
        return self._replicated(scheme, mse, Recipe(self, "_restore_draws", draws, mse))

    def _restore_bootstrap(self, draws: np.ndarray, mse: bool) -> ReplicateDesign:
        """Rebuild a bootstrap of format 1, which has the first stage alone."""
        scheme = schemes.bootstrap(self._varying_stages()[:1], [draws], shorten=False)
        return self._replicated(scheme, mse, Recipe(self, "_restore_bootstrap", draws, mse))

    def _replicated(self, scheme: schemes.Scheme, mse: bool, recipe: Recipe) -> ReplicateDesign:
        sample = replicate_sample(cast(LinearizedSample, self._sample), scheme, mse)
        return with_variance_method(self, ReplicateDesign, sample, scheme.description, recipe)


def _variance_formulas(
    stages: list[Stage], lonely_psu: LonelyRule, unit_weights: np.ndarray, joint: np.ndarray | None
) -> list[VarianceFormula]:
    """Return the formulas whose sum is the linearized variance."""
    if joint is not None:
        return [JointProbabilities(_kernel(joint))]
    formulas: list[VarianceFormula] = [*stages[0].formulas(lonely_psu)]
    for stage in stages[1:]:
        if stage.earlier_fraction.any():  # after a draw with replacement, a stage adds nothing
            formulas += stage.formulas(lonely_psu, unit_weights)
    return formulas


def _kernel(joint: np.ndarray) -> np.ndarray:
    """Return ``1 - pi_k pi_p / pi_kp``, rows by rows, of Horvitz and Thompson's variance."""
    return 1 - np.outer(np.diag(joint), np.diag(joint)) / joint


def _joint_scheme(
    joint: np.ndarray, method: ReplicationMethod, rho: float, min_replicates: int
) -> schemes.Scheme:
    """Return a jackknife, or balanced replicates, for a design with joint probabilities."""

    def deleting(n_roots: int) -> np.ndarray:
        return -np.eye(n_roots)  # raising a weight instead understates a ratio's variance

    def balanced(n_roots: int) -> np.ndarray:
        signs = hadamard(max(n_roots + 1, min_replicates))
        return signs[:, 1 : n_roots + 1].astype(float)

    if method in _JACKKNIVES:
        return schemes.from_kernel(_kernel(joint), method, deleting, max_step=1.0)
    schemes.check_rho(rho)
    return schemes.from_kernel(_kernel(joint), method, balanced, max_step=1 - rho)


def _is_stratified(stage: Stage) -> bool:
    """Tell whether a stage has several strata, not counting those made for certainty units."""
    if stage.probability is None:
        return len(stage.n_clusters) > 1
    return bool((stage.fraction < 1).sum() > 1)


def _describe(stages: list[Stage], lonely_psu: LonelyRule, has_joint: bool) -> dict[str, str]:
    """Return the rows of the summary that the declaration fixes."""
    first = stages[0]
    facts: dict[str, str] = {
        "Strata": count_figure((first.n_clusters > 0).sum()),
        "PSUs": count_figure(first.n_clusters.sum()),
    }
    if len(stages) > 1:
        facts["Stages"] = str(len(stages))
    if first.is_lonely.any() and not has_joint:
        facts["Lonely PSUs"] = f"{first.is_lonely.sum():,} ({lonely_psu})"

    if first.probability is not None:
        detail = "Brewer"
    elif has_joint:
        detail = "joint probabilities"
    else:
        detail = "fpc" if first.fraction.any() else "no fpc"
    return facts | {"Variance": f"linearized, {detail}"}


def _read_frequencies(table: Table, freq: Column) -> np.ndarray:
    """Return the number of sampled units that each row stands for."""
    if freq is None:
        return np.ones(len(table))
    values = read_weights(table, freq, "freq")
    remedy = "freq counts sampled units; pass a sampling weight as weights=."
    name = table.column(freq, "freq").name
    table.refuse(values != np.round(values), name, "not a whole number", remedy, values)
    return values


def _read_probability(table: Table, column: Column, role: str, remedy: str) -> np.ndarray:
    values = table.finite(column, role, remedy)
    name = table.column(column, role).name
    table.refuse((values <= 0) | (values > 1), name, "outside (0, 1]", remedy, values)
    return values


def _product_of_probs(table: Table, probs: Columns) -> np.ndarray:
    remedy = "Give probabilities, or pass weights as weights=."
    product = np.ones(len(table))
    for column in table.column_list(probs):
        product *= _read_probability(table, column, "probs", remedy)
    return product


def _first_stage_probabilities(
    table: Table, probs: Columns, fpc: Columns, weights: np.ndarray | None
) -> np.ndarray:
    """Return the probability of each row's PSU, from the first of the three that is given."""
    if probs is not None:
        return _product_of_probs(table, table.column_list(probs)[:1])
    if fpc is not None:
        column = one_value_a_row(table, table.column_list(fpc)[0])
        remedy = "With pps, the first fpc is each PSU's inclusion probability, not a count."
        return _read_probability(table, column, "fpc", remedy)
    if weights is None or (weights < 1 - ROUNDING).any():
        raise SurveyError("pps needs probs, or weights that are one over the probabilities.")
    return 1 / weights


def _warn_of_unnamed_stages(n_probs: int, n_stages: int) -> None:
    if n_probs > n_stages:
        warn(
            f"probs has {n_probs} stages, but psu names {n_stages}. With pps or an fpc, the "
            "variance of the stages left out is partly lost. Name the sampled unit of every stage "
            "in psu.",
            VarianceWarning,
        )


def _read_joint(joint_probs: ArrayLike, n_rows: int) -> np.ndarray:
    """Return the joint probabilities, rows by rows, if they are symmetric and in (0, 1]."""
    joint = np.array(joint_probs, dtype=float)
    if joint.shape != (n_rows, n_rows):
        raise SurveyError(
            f"joint_probs must be {n_rows} by {n_rows}, as the data; it is {joint.shape}."
        )
    is_symmetric = np.isclose(joint, joint.T, SAME_PROBABILITY, atol=0)
    invalid = np.argwhere(~((joint > 0) & (joint <= 1) & is_symmetric))
    if invalid.size:
        row, column = invalid[0]
        raise SurveyError(
            f"joint_probs[{row}, {column}] is {joint[row, column]:g}. The matrix must be "
            "symmetric, with every entry in (0, 1]."
        )
    return joint


def _check_diagonal(joint: np.ndarray, unit_weights: np.ndarray) -> None:
    if not np.allclose(unit_weights * np.diag(joint), 1, _ROUNDED_WEIGHT):
        raise SurveyError(
            "The diagonal of joint_probs is not the rows' inclusion probabilities. "
            "Put its rows and columns in the order of the data, and give no weights or probs "
            "that have been adjusted or rescaled."
        )


def _implied_weights(
    table: Table, probs: Columns, joint: np.ndarray | None, fpc: Columns, stages: list[Stage]
) -> np.ndarray:
    """Return the weight of one unit in each row, for a design that is given no weights."""
    if probs is not None:
        return 1 / _product_of_probs(table, probs)
    if joint is not None:
        return 1 / np.diag(joint)
    if fpc is None:
        return np.ones(len(table))

    probability = np.prod([stage.by_row(stage.cluster_fraction) for stage in stages], axis=0)
    is_present = stages[0].freq > 0
    if not probability[is_present].all():
        raise SurveyError("Weights follow from fpc only if every stage has one. Give weights=.")
    return np.divide(1, probability, np.zeros(len(table)), where=is_present)
