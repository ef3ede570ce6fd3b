"""A design described by strata, clusters and weights."""

from __future__ import annotations

import functools
import itertools
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.columns.table import Table
from surveymodels.design.base import Design, columns_named, read_table, read_weights
from surveymodels.design.replicate import ReplicateDesign, replicate_sample
from surveymodels.design.replicates import schemes
from surveymodels.design.replicates.hadamard import hadamard
from surveymodels.design.samples.declaration import one_value_a_row, read_stages
from surveymodels.design.samples.linearized import LinearizedSample
from surveymodels.design.samples.stages import LONELY_RULES, Stage
from surveymodels.design.variance.formulas import JointProbabilities, VarianceFormula
from surveymodels.display.page import count_figure
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import check_choice
from surveymodels.errors.public_calls import public_methods
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column, Columns, Frame, Seed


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
        lonely_psu: str = "raise",
        later_strata: Columns | None = None,
        pps: str | None = None,
    ) -> None:
        check_choice("lonely_psu", lonely_psu, LONELY_RULES)
        if weights is not None and probs is not None:
            raise SurveyError("Give weights or probs, not both.")
        if joint_probs is not None and any(other is not None for other in (psu, fpc, freq)):
            raise SurveyError("joint_probs describes the whole design: omit psu, fpc and freq.")
        table = read_table(data)
        repeats = _read_frequencies(table, freq)
        unit_weights = None if weights is None else read_weights(table, weights, "weights")
        rule = lonely_psu if joint_probs is None else "certainty"
        check_choice("pps", pps, (None, "brewer"))
        if pps is not None and joint_probs is not None:
            raise SurveyError("Give pps or joint_probs, not both.")
        chances = (
            None if pps is None else _first_stage_probabilities(table, probs, fpc, unit_weights)
        )
        by_stage = [strata, *table.several(later_strata)]
        stages = read_stages(table, by_stage, psu, fpc, repeats, rule, chances)
        if pps is not None and psu is not None and len(table.several(probs)) > len(stages):
            warn(
                f"probs has {len(table.several(probs))} stages, but psu names {len(stages)}. With "
                "pps, the variance of the stages left out is partly lost. Name the sampled unit of "
                "every stage in psu.",
                VarianceWarning,
            )
        joint = None if joint_probs is None else _read_joint(joint_probs, len(table))
        if probs is not None:
            unit_weights = 1 / _read_probabilities(table, probs)
        elif unit_weights is None and joint is not None:
            unit_weights = 1 / np.diag(joint)
        elif unit_weights is None:
            unit_weights = np.ones(len(table)) if fpc is None else _weights_from_fpc(stages)
        if joint is not None and not np.allclose(unit_weights * np.diag(joint), 1, 1e-4):
            raise SurveyError(
                "The diagonal of joint_probs is not the rows' inclusion probabilities. "
                "Put its rows and columns in the order of the data."
            )

        @functools.cache
        def formulas() -> list[VarianceFormula]:
            if joint is not None:
                return [JointProbabilities(_kernel(joint))]
            later = (
                stage.formulas(rule, unit_weights) for stage in stages[1:] if stage.reach.any()
            )
            return [*stages[0].formulas(rule), *itertools.chain(*later)]

        self._sample = LinearizedSample(table, repeats, unit_weights, stages, formulas)
        if joint is not None:
            self._sample.sampled_fraction = np.diag(joint)
        self._lonely_psu = lonely_psu
        self._joint = joint
        self._used = columns_named(
            table, weights=weights, probs=probs, strata=strata, psu=psu, fpc=fpc, freq=freq
        )
        for columns in by_stage[1:]:
            self._used |= columns_named(table, later_strata=columns)
        self._facts = _describe(stages, lonely_psu, joint is not None)
        self._recipe = Recipe(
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

    def to_replicates(
        self,
        method: str,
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
        check_choice("method", method, ("brr", "fay", "jk1", "jk2", "jkn", "bootstrap"))
        if rho is not None and method != "fay":
            raise SurveyError(f"rho is for method='fay', not {method!r}.")
        if replicates is not None and (method.startswith("jk") or replicates < 2):
            raise SurveyError("replicates must be at least 2, and a jackknife has one a PSU.")
        first = self._sample.stages[0]
        strata = len(first.size) if first.probability is None else (first.fraction < 1).sum()
        if method == "jk1" and strata > 1:
            raise SurveyError("method='jk1' would ignore the strata. Use method='jkn'.")
        fay = 0.0 if method == "brr" else 0.5 if rho is None else rho
        if method == "bootstrap":
            count = replicates or 500
            rng = np.random.default_rng(rng)
            if self._joint is not None:
                return self._restore_draws(
                    [rng.integers(0, 2, (count, len(self._joint)), np.int8)], mse
                )
            return self._restore_draws(
                [schemes.draw_bootstrap(level, count, rng) for level in self._levels], mse
            )
        if self._joint is not None:
            schemes.check_rho(fay)

            def balanced(count: int) -> np.ndarray:
                return 1.0 * hadamard(max(count + 1, replicates or 2))[:, 1 : count + 1]

            def deleting(count: int) -> np.ndarray:
                return -np.eye(count)  # raising a weight instead understates a ratio's variance

            signs, most = (deleting, 1.0) if method.startswith("jk") else (balanced, 1 - fay)
            scheme = schemes.of_kernel(_kernel(self._joint), method, signs, most)
        elif method == "jk2":
            scheme = schemes.paired_jackknife(self._levels)
        elif method.startswith("jk"):
            scheme = schemes.jackknife(self._levels, method)
        else:
            scheme = schemes.half_samples(self._levels, fay, replicates or 2)
        recipe = Recipe(self, "to_replicates", method, replicates=replicates, rho=rho, mse=mse)
        return self._replicated(scheme, mse, recipe)

    @property
    def _levels(self) -> list[schemes.Level]:
        sample = cast(LinearizedSample, self._sample)
        return schemes.levels_of(sample.stages, self._lonely_psu, sample.unit_weights)

    def _restore_draws(self, draws: list[np.ndarray], mse: bool) -> ReplicateDesign:
        # The draws are stored, since a seed gives other numbers in another NumPy.
        if self._joint is None:
            scheme = schemes.bootstrap(self._levels, draws)
        else:
            scheme = schemes.of_kernel(
                _kernel(self._joint), "bootstrap", lambda count: 2.0 * draws[0][:, :count] - 1, 1
            )
        return self._replicated(scheme, mse, Recipe(self, "_restore_draws", draws, mse))

    def _restore_bootstrap(self, draws: np.ndarray, mse: bool) -> ReplicateDesign:
        """Rebuild a bootstrap of format 1, which has the first stage alone."""
        scheme = schemes.bootstrap(self._levels[:1], [draws], damps=False)
        return self._replicated(scheme, mse, Recipe(self, "_restore_bootstrap", draws, mse))

    def _replicated(self, scheme: schemes.Scheme, mse: bool, recipe: Recipe) -> ReplicateDesign:
        design = object.__new__(ReplicateDesign)
        design._sample = replicate_sample(cast(LinearizedSample, self._sample), scheme, mse)
        design._facts = self._facts | {"Variance": scheme.description}
        design._recipe = recipe
        design._used = self._used
        return design


def _read_frequencies(table: Table, freq: Column) -> np.ndarray:
    if freq is None:
        return np.ones(len(table))
    values = read_weights(table, freq, "freq")
    remedy = "freq counts sampled units; pass a sampling weight as weights=."
    name = table.column(freq, "freq").name
    table.refuse(values != np.round(values), name, "not a whole number", remedy, values)
    return values


def _read_probabilities(table: Table, probs: Columns) -> np.ndarray:
    product = np.ones(len(table))
    remedy = "Give probabilities, or pass weights as weights=."
    for column in table.several(probs):
        values = table.finite(column, "probs", remedy)
        name = table.column(column, "probs").name
        table.refuse((values <= 0) | (values > 1), name, "outside (0, 1]", remedy, values)
        product *= values
    return product


def _first_stage_probabilities(
    table: Table, probs: Columns, fpc: Columns, weights: np.ndarray | None
) -> np.ndarray:
    if probs is not None:
        return _read_probabilities(table, table.several(probs)[:1])
    if fpc is not None:
        column = one_value_a_row(table, table.several(fpc)[0])
        remedy = "With pps, the first fpc is each PSU's inclusion probability, not a count."
        values = table.finite(column, "fpc", remedy)
        name = table.column(column, "fpc").name
        table.refuse((values <= 0) | (values > 1), name, "outside (0, 1]", remedy, values)
        return values
    if weights is None or (weights < 1 - 1e-9).any():
        raise SurveyError("pps needs probs, or weights that are one over the probabilities.")
    return 1 / weights


def _kernel(joint: np.ndarray) -> np.ndarray:
    return 1 - np.outer(np.diag(joint), np.diag(joint)) / joint


def _read_joint(joint_probs: ArrayLike, rows: int) -> np.ndarray:
    joint = np.array(joint_probs, dtype=float)
    if joint.shape != (rows, rows):
        raise SurveyError(
            f"joint_probs must be {rows} by {rows}, as the data; it is {joint.shape}."
        )
    bad = np.argwhere(~((joint > 0) & (joint <= 1) & np.isclose(joint, joint.T, 1e-6, 0)))
    if bad.size:
        row, column = bad[0]
        raise SurveyError(
            f"joint_probs[{row}, {column}] is {joint[row, column]:g}. The matrix must be "
            "symmetric, with every entry in (0, 1]."
        )
    return joint


def _weights_from_fpc(stages: list[Stage]) -> np.ndarray:
    probability = np.prod([stage.by_row(stage.own_fraction) for stage in stages], axis=0)
    present = stages[0].freq > 0
    if not probability[present].all():
        raise SurveyError("Weights follow from fpc only if every stage has one. Give weights=.")
    return np.divide(1, probability, np.zeros(len(present)), where=present)


def _describe(stages: list[Stage], rule: str, has_joint: bool) -> dict[str, str]:
    first = stages[0]
    facts: dict[str, str] = {
        "Strata": count_figure((first.size > 0).sum()),
        "PSUs": count_figure(first.size.sum()),
    }
    if len(stages) > 1:
        facts["Stages"] = str(len(stages))
    if first.lonely.any() and not has_joint:
        facts["Lonely PSUs"] = f"{first.lonely.sum():,} ({rule})"
    detail = "joint probabilities" if has_joint else "fpc" if first.fraction.any() else "no fpc"
    detail = detail if first.probability is None else "Brewer"
    return facts | {"Variance": f"linearized, {detail}"}
