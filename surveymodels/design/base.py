"""What every design offers its user."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Self, TypeVar, cast

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.table import Table
from surveymodels.data.query.conditions import rows_meeting
from surveymodels.design.samples.sample import Sample
from surveymodels.design.weights.steps import Step, Subset
from surveymodels.display.page import Figure, count_figure, frame_html, html_block, number
from surveymodels.errors import MissingDataWarning, SurveyError, warn
from surveymodels.errors.messages import counted
from surveymodels.errors.public_calls import public_methods
from surveymodels.persistence.freezing import snapshot
from surveymodels.persistence.storage import Recipe, Stored, with_recipe
from surveymodels.typing import Column, Columns, Frame, Label

_MASK = "a mask"  # what a stored subset has in place of a condition


@public_methods
class Design(Stored):
    """The base of :class:`SurveyDesign` and :class:`ReplicateDesign`, for annotations.

    Examples
    --------
    >>> import surveymodels as sv
    >>> isinstance(sv.SurveyDesign({"y": [1, 2]}), sv.Design)
    True
    """

    _sample: Sample
    _facts: dict[str, str]  # the rows of the summary that the declaration fixes
    _column_roles: dict[Label, str]  # what each column that describes the design is for

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows. A subset keeps them all, and gives the others zero weight."""
        return snapshot(self._sample.table.frame)

    @property
    def weights(self) -> pd.Series:
        """The weight of one sampled unit in each row, after every weighting step."""
        sample = self._sample
        return pd.Series(sample.per_unit(sample.weights), sample.table.frame.index, name="weight")

    @property
    def df(self) -> int:
        """The design degrees of freedom: PSUs minus strata among the rows with weight."""
        return self._sample.df

    def subset(self, condition: Column) -> Self:
        """Restrict the analysis to some rows, keeping all strata and PSUs in the variance.

        Parameters
        ----------
        condition : str or boolean array
            A query as in :meth:`pandas.DataFrame.query`, or one truth value a row.

        Returns
        -------
        design
            The same rows, with zero weight where the condition is false or unknown. A comparison
            with a missing value is unknown, also under ``not``, ``!=`` and ``not in``.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().cluster, weights="pw", psu="dnum")
        >>> design.df, design.subset("stype == 'H'").df
        (14, 7)
        """
        truth = rows_meeting(self._sample.table, condition)  # 1, 0 or NaN
        is_unknown = np.isnan(truth) & self._sample.active
        if is_unknown.any():
            message = f"The condition is missing in {counted(is_unknown.sum(), 'row')}, left out."
            warn(message, MissingDataWarning)
        keep = truth == 1
        if not (keep & self._sample.active).any():
            raise SurveyError("No row with weight meets the condition. Check its values.")
        return self._restore_subset(keep, condition if isinstance(condition, str) else _MASK)

    def _restore_subset(self, keep: np.ndarray, condition: str) -> Self:
        query = None if condition == _MASK else condition
        step = Subset(keep, query, self._sample.table.frame)
        return after_step(self, step, Recipe(self, "_restore_subset", keep, condition))

    def assign(self, **columns: Column | Callable[[pd.DataFrame], Column]) -> Self:
        """Return the design with new or recoded columns, and the same steps and replicates.

        Parameters
        ----------
        **columns : array, Series, scalar or callable
            As in :meth:`pandas.DataFrame.assign`. A column that the design or one of its steps
            uses cannot be replaced.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> design = design.assign(gain=lambda data: data.api00 - data.api99)
        >>> sv.mean(design, "gain").estimate.round(1).item()
        31.9
        """
        for name in columns:
            if name in self._column_roles:
                raise SurveyError(
                    f"The design uses the column {name!r} for {self._column_roles[name]}, so it "
                    "cannot be replaced. Give the new column another name."
                )
        table = self._sample.table
        arrays = {}
        for name, value in columns.items():
            if callable(value):
                value = value(snapshot(table.frame))
            if types.is_scalar(value) or value is None:
                column = pd.Series(value, table.frame.index)
            else:
                column = table.column(value, name)
            arrays[name] = snapshot(column).array
            table = table.with_columns({name: arrays[name]})  # for the next callable to see
        return self._restore_columns(arrays)

    def _restore_columns(self, columns: Mapping[str, Column]) -> Self:
        """Return the design with new columns at the end, and replaced ones where they were."""
        table = self._sample.table
        order = list(dict.fromkeys([*table.frame.columns, *columns]))
        table = table.with_columns(columns)
        table.frame = table.frame[order]

        new: Self = copy.copy(self)
        new._sample = self._sample.with_table(table)
        return with_recipe(new, Recipe(self, "_restore_columns", columns))

    def weights_frame(self) -> pd.DataFrame:
        """Return the final weight, and any replicate weights, for export.

        Returns
        -------
        DataFrame
            ``weight``, then ``replicate1``, ``replicate2``, ..., indexed like ``data``.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().cluster, weights="pw", psu="dnum")
        >>> design.to_replicates("jk1").weights_frame().shape
        (183, 16)
        """
        self._sample.warn_if_weights_fall_short()
        weights = self._sample.per_unit(self._sample.stack.values)
        names = ["weight", *(f"replicate{r}" for r in range(1, len(weights)))]
        return pd.DataFrame(weights.T, self._sample.table.frame.index, names)

    def summary(self) -> pd.Series:
        """Describe the design, one fact a row.

        Examples
        --------
        >>> import surveymodels as sv
        >>> sv.SurveyDesign(sv.datasets.load_api().cluster, psu="dnum").summary()["PSUs"]
        '15'
        """
        facts, steps = design_facts(self)
        return pd.Series({name: str(fact) for name, fact in (facts | steps).items()}, dtype=object)

    def __repr__(self) -> str:
        lines = (f"  {name:<18} {value}" for name, value in self.summary().items())
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        facts = frame_html(self.summary().to_frame(), header=False)
        return html_block(type(self).__name__, [facts])

    def _fingerprint(self) -> np.ndarray:
        weights = self._sample.weights
        by_position = np.abs(weights) @ np.linspace(1, 2, len(weights))  # changes with the order
        return np.array([weights.sum(), by_position])


AnyDesign = TypeVar("AnyDesign", bound=Design)


def sample_of(design: object) -> Sample:
    """Return the rows, weights and variance engine of a design; raise if it is not one."""
    if not isinstance(design, Design):
        raise TypeError(
            f"Expected a design, not {type(design).__name__}. Build one first: "
            "sv.SurveyDesign(data, weights=..., strata=..., psu=...)."
        )
    return design._sample  # noqa: SLF001


def after_step(design: AnyDesign, step: Step, recipe: Recipe) -> AnyDesign:
    """Return a design of the same kind, whose weights have gone through one more step."""
    new = copy.copy(design)
    step_roles = dict.fromkeys(step.columns, step.description)
    new._sample = sample_of(design).after_step(step)  # noqa: SLF001
    new._column_roles = step_roles | design._column_roles  # noqa: SLF001
    return with_recipe(new, recipe)


def with_columns(design: AnyDesign, columns: Mapping[str, Column]) -> AnyDesign:
    """Return the design with columns added or replaced, without the checks of ``assign``."""
    return design._restore_columns(columns)  # noqa: SLF001


def with_variance_method(
    design: Design, kind: type[AnyDesign], sample: Sample, description: str, recipe: Recipe
) -> AnyDesign:
    """Return the same declaration as a design of another ``kind``, with ``sample`` as its engine.

    ``description`` names the new variance method in the summary.
    """
    new = object.__new__(kind)  # its constructor would read a declaration from the data
    new._sample = sample
    new._facts = design._facts | {"Variance": description}  # noqa: SLF001
    new._column_roles = design._column_roles  # noqa: SLF001
    return with_recipe(new, recipe)


def design_facts(design: Design) -> tuple[dict[str, str], dict[str, str]]:
    """Return the rows of a design's summary: its sizes, and its steps."""
    sample = sample_of(design)
    facts: dict[str, str] = {"Rows": count_figure(len(sample))}
    n_units = sample.freq[sample.active].sum()
    if n_units != len(sample):
        facts["Units with weight"] = count_figure(n_units)
    facts["Sum of weights"] = Figure(number(sample.weights.sum()))
    facts |= design._facts  # noqa: SLF001
    facts["Design df"] = count_figure(design.df)

    history = enumerate(sample.history, 1)
    steps = {f"Step {position}": applied.step.description for position, applied in history}
    return facts, steps


def columns_named(table: Table, **roles: Columns) -> dict[Label, str]:
    """Return the role of each column that is given by name, and not as an array."""
    return {
        cast(Label, column): role
        for role, columns in roles.items()
        for column in table.column_list(columns)
        if types.is_scalar(column)
    }


def read_table(data: Frame) -> Table:
    """Return a private copy of the sample's frame, which must have rows."""
    frame = snapshot(as_frame(data))
    if len(frame) == 0:
        raise SurveyError("The data have no rows. Check the filter or the file that made them.")
    return Table(frame)


def read_weights(table: Table, column: Column, role: str) -> np.ndarray:
    """Return a column of weights or counts: finite, not negative, and not all zero."""
    remedy = "Correct it, use 0 for a unit that should not count, or drop a stray row."
    values = table.finite(column, role, remedy)
    name = table.column(column, role).name
    table.refuse(values < 0, name, "negative", remedy, values)
    if not values.any():
        raise SurveyError(f"{name!r} is zero in every row. Check the column given as {role}.")
    return values
