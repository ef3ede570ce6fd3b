"""A design described by replicate weights."""

from __future__ import annotations

from typing import cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.columns.table import Table
from surveymodels.design.base import Design, columns_named, read_table
from surveymodels.design.replicates import supplied_weights
from surveymodels.design.replicates.rank import ReplicateRank
from surveymodels.design.replicates.schemes import Scheme
from surveymodels.design.replicates.supplied_weights import SuppliedMethod
from surveymodels.design.samples.linearized import LinearizedSample
from surveymodels.design.samples.replicated import ReplicatedSample
from surveymodels.design.weights.stack import FactoredWeights, Weights
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import check_choice
from surveymodels.errors.public_calls import public_methods
from surveymodels.linalg.matrices import Matrix
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column, Frame


@public_methods
class ReplicateDesign(Design):
    """A sample with replicate weights, as statistical agencies supply them.

    The variance of an estimate is ``scale * sum(rscales * (replicate - estimate)**2)``.

    Parameters
    ----------
    data : DataFrame
    weights : column
        The full-sample weight.
    repweights : list of columns, str or 2-d array
        Whole weights, not factors. A string is a regular expression that must match a column's
        whole name; it never takes the ``weights`` column. Negative values are used as they are.
    method : {"brr", "fay", "jk1", "jk2", "jkn", "bootstrap", "sdr", "other"}
        With R replicates, the default ``scale`` is 1/R, 1/(R (1 - rho)**2), (R - 1)/R, 1, 1,
        1/(R - 1) and 4/R. "jkn" needs ``rscales``; "other" needs ``scale`` or ``rscales``.
    rho : float, optional
        Fay's coefficient, from the survey's documentation. Required for "fay".
    scale : float, optional
    rscales : array, optional
        One multiplier a replicate.
    mse : bool
        Centre on the full-sample estimate. If false, on the mean of the replicates.
    df : int, optional
        The degrees of freedom. The default is the rank of the replicate weights minus 1. A domain
        whose own replicate weights have a lower rank gets fewer.

    Examples
    --------
    >>> import surveymodels as sv
    >>> schools = sv.datasets.load_api().cluster
    >>> jackknife = sv.SurveyDesign(schools, weights="pw", psu="dnum").to_replicates("jk1")
    >>> supplied = schools.join(jackknife.weights_frame())
    >>> sv.ReplicateDesign(supplied, weights="weight", repweights=r"replicate\\d+", method="jk1").df
    14
    """

    def __init__(
        self,
        data: Frame,
        *,
        weights: Column,
        repweights: supplied_weights.ReplicateWeights,
        method: SuppliedMethod,
        rho: float | None = None,
        scale: float | None = None,
        rscales: ArrayLike | None = None,
        mse: bool = True,
        df: int | None = None,
    ) -> None:
        check_choice("method", method, get_args(SuppliedMethod))
        if df is not None and not (df >= 1 and float(df).is_integer()):
            raise SurveyError(f"df={df} must be a whole number, at least 1.")

        table = read_table(data)
        columns = supplied_weights.replicate_columns(table, weights, repweights)
        stack = supplied_weights.read_stack(table, weights, columns)
        self._column_roles = columns_named(table, weights=weights, repweights=columns)
        n_replicates = len(stack) - 1
        coefficients = supplied_weights.replicate_coefficients(
            method, n_replicates, rho, scale, rscales
        )
        if scale is None and rscales is None:
            supplied_weights.warn_if_another_method(stack, coefficients, method)

        def counts() -> np.ndarray:
            """Take a row's replicate factor as the number of times that it was drawn."""
            return np.divide(stack, stack[0], np.zeros(stack.shape), where=stack[0] != 0)

        freq = np.ones(len(table))
        degrees = ReplicateRank(stack, df)
        self._sample = ReplicatedSample(
            table, freq, Weights(stack, counts), coefficients, mse, degrees
        )
        name = f"fay (rho {rho:g})" if method == "fay" else method
        self._facts = {"Variance": f"{name}, {n_replicates:,} replicates"}
        recipe = Recipe(
            type(self),
            "",
            table.frame,
            weights=weights,
            repweights=repweights,
            method=method,
            rho=rho,
            scale=scale,
            rscales=rscales,
            mse=mse,
            df=df,
        )
        self._remember(recipe)

    @property
    def rscales(self) -> np.ndarray:
        """Each replicate's whole multiplier. Export it with :meth:`weights_frame`."""
        return cast(ReplicatedSample, self._sample).coefficients.copy()

    def to_replicates(self, *args: object, **kwargs: object) -> ReplicateDesign:
        """Raise, since replicates can only be built from strata and PSUs."""
        raise SurveyError("This design has replicates already. Start from a SurveyDesign.")


def replicate_sample(sample: LinearizedSample, scheme: Scheme, mse: bool) -> ReplicatedSample:
    """Return the sample with replicates of its base weights, and its steps redone in each."""

    def degrees(membership: Matrix) -> np.ndarray:
        return np.minimum(sample.degrees(membership), scheme.df)

    stack = FactoredWeights(sample.unit_weights * sample.freq, sample.freq, scheme.moves)
    # The origin comes from the table as it was declared, before any columns were assigned.
    declared_table = Table(sample.origin.frame)
    replicated = ReplicatedSample(
        declared_table, sample.freq, stack, scheme.coefficients, mse, degrees, sample.stages
    )
    replicated = replicated.with_table(sample.table)
    replicated.copies = scheme.multiplicities
    replicated.sampled_fraction = sample.declared_fraction
    for applied in sample.history:
        replicated = replicated.after_step(applied.step)
    return replicated
