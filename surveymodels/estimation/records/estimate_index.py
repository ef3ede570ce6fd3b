"""The index of a set of estimates, and the matrices that combine its entries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from surveymodels.data.columns.labels import (
    Labels,
    combine_codes,
    label_key,
    locate,
    position_of,
)
from surveymodels.data.definitions import Constants, Expression, Variable
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, nearest, shown
from surveymodels.linalg.matrices import Matrix, indicator
from surveymodels.typing import Label

# What a level's labels are, unless they are the values that a column has in the sample: names of
# variables, terms of a model, or a list that was asked for, such as bins.
Role = Literal["variable", "term", "listed"]


def _as_multi(index: pd.Index) -> pd.MultiIndex:
    if isinstance(index, pd.MultiIndex):
        return index
    codes, levels = pd.factorize(index, use_na_sentinel=False)
    return pd.MultiIndex(levels=[levels], codes=[codes], names=[index.name], verify_integrity=False)


def product_index(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Return every entry of ``inner`` within every entry of ``outer``."""
    first = _as_multi(outer)
    second = _as_multi(inner)
    in_both = [name for name in second.names if name is not None and name in first.names]
    if in_both:
        raise SurveyError(f"{listing(in_both)} is both a domain and the outcome. Drop the domain.")

    outer_codes = [np.repeat(codes, len(second)) for codes in first.codes]
    inner_codes = [np.tile(codes, len(first)) for codes in second.codes]
    return pd.MultiIndex(
        levels=[*first.levels, *second.levels],
        codes=[*outer_codes, *inner_codes],
        names=[*first.names, *second.names],
        verify_integrity=False,
    )


def summing(groups: Labels, weights: np.ndarray | None = None) -> Matrix:
    """Return the matrix, groups by entries, that adds the (weighted) entries of each group."""
    matrix = sparse.csr_array(indicator(groups.codes, groups.size, weights).T)
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True)
class EstimateIndex:
    """An index whose last ``classes`` levels are classes of the outcome; the rest are domains.

    An *entry* is one estimate's place in the index. Methods take and return a *level* by position.
    """

    index: pd.Index
    classes: int = 0
    roles: Mapping[Label, Role] = field(default_factory=dict)  # by the level's name
    omitted: pd.Index | None = None  # entries that a selection has left out

    @classmethod
    def of(cls, domains: pd.Index | None, classes: pd.Index | None, name: Label) -> EstimateIndex:
        """Return the classes within each domain; with neither, one entry called ``name``."""
        if classes is None:
            return cls(pd.Index([name]) if domains is None else domains)
        index = classes if domains is None else product_index(domains, classes)
        return cls(index, classes.nlevels)

    @property
    def is_single(self) -> bool:
        """Whether it is one entry that no level names, such as a mean or a selected total."""
        return len(self.index) == 1 and self.index.names == [None]

    @property
    def domain_variables(self) -> tuple[Variable, ...]:
        """The columns of the data whose values label the domains."""
        names = [
            self.index.names[level] for level in self.domain_levels if self.role(level) is None
        ]
        return tuple(Variable(name) for name in names if name is not None)

    def role(self, level: int) -> Role | None:
        """Return what a level's labels are; None if they are a column's values in the sample."""
        default: Role | None = "variable" if self.is_single else None
        return self.roles.get(self.index.names[level], default)

    def with_role(self, name: Label, role: Role) -> EstimateIndex:
        return replace(self, roles={**self.roles, name: role})

    def has_levels_of(self, other: EstimateIndex) -> bool:
        return self.index.names == other.index.names and not self.is_single

    def reordered(self, names: Sequence[Label]) -> EstimateIndex:
        """Return the same entries with their levels in another order."""
        if list(names) == list(self.index.names):
            return self
        omitted = None if self.omitted is None else self.omitted.reorder_levels(names)
        return replace(self, index=self.index.reorder_levels(names), omitted=omitted)

    def as_listed(self) -> EstimateIndex:
        """Return the same entries, such that an absent one counts as not asked for, not as zero."""
        if self.is_single:
            return self
        return replace(self, roles={**dict.fromkeys(self.index.names, "listed"), **self.roles})

    def with_gaps_of(self, other: EstimateIndex) -> EstimateIndex:
        """Return the same entries, with the roles and omissions of another index of such levels."""
        names = self.index.names
        roles = {}
        for level in self.levels:
            role = other.role(level)
            if role is not None:
                roles[names[level]] = role
        omitted = union_of(self.omitted, other.omitted, names)
        return replace(self, roles={**roles, **self.roles}, omitted=omitted)

    def described(self, labels: Sequence[object]) -> tuple[object, ...]:
        """Return labels as a definition holds them, where another imputation may rename some.

        A variable is known by its rank among those that the labels name.
        """
        if not (self.roles or self.is_single):
            return tuple(labels)

        named = {part for label in labels for part in label_parts(label)}
        stand_ins: dict[object, object] = {}
        for level in self.levels:
            if self.role(level) == "variable":
                variables = [label for label in self.index.unique(level) if label in named]
                stand_ins |= {label: ("variable", rank) for rank, label in enumerate(variables)}
            elif self.role(level) == "term":
                stand_ins |= {label: Expression(label) for label in self.index.unique(level)}
        return tuple(
            tuple(stand_ins.get(part, part) for part in label_parts(label)) for label in labels
        )

    def constants(self, given: pd.Series) -> Constants:
        """Return numbers that a user gave by label, as a definition holds them."""
        return Constants(self.described(given.index.tolist()), tuple(given.tolist()))

    @property
    def levels(self) -> list[int]:
        return list(range(self.index.nlevels))

    @property
    def domain_levels(self) -> list[int]:
        return self.levels[: self.index.nlevels - self.classes]

    @property
    def class_levels(self) -> list[int]:
        return self.levels[self.index.nlevels - self.classes :]

    def level(self, name: Label) -> int:
        """Return the position of a level that a user gave by name or by number."""
        names = list(self.index.names)
        if name in names:
            return names.index(name)
        if isinstance(name, int) and -len(names) <= name < len(names):
            return name % len(names)
        raise SurveyError(f"The estimates have no level {shown(name)}. {nearest(name, names)}")

    def groups(self, levels: list[int], name: Label = "total") -> Labels:
        """Group the entries by some levels, in the order that those levels have."""
        if not levels:
            return Labels(np.zeros(len(self.index), dtype=np.intp), pd.Index([name]))
        multi = _as_multi(self.index)
        codes = [multi.codes[level].astype(np.intp) for level in levels]
        sizes = [len(multi.levels[level]) for level in levels]
        groups = combine_codes(codes, sizes)
        other_levels = [level for level in self.levels if level not in levels]
        return Labels(groups.codes, self.index[groups.first_rows()].droplevel(other_levels))

    def without(self, dropped: list[int], name: Label = "total") -> tuple[Labels, EstimateIndex]:
        """Return the groups, and the entries, that are left when some levels are combined."""
        groups = self.groups([level for level in self.levels if level not in dropped], name)
        classes = len(set(self.class_levels) - set(dropped))
        if set(dropped) == set(self.levels):
            return groups, EstimateIndex(groups.levels, classes)
        omitted = None if self.omitted is None else self.omitted.droplevel(sorted(set(dropped)))
        return groups, EstimateIndex(groups.levels, classes, self.roles, omitted)

    def level_of(self, labels: list[Label], remedy: str = "Choose one with level=.") -> int:
        """Return the level that holds all these labels, trying classes before domains."""
        for candidates in (self.class_levels, self.domain_levels):
            matches = [level for level in candidates if self._has_labels(level, labels)]
            if len(matches) > 1:
                names = listing(self.index.names[level] for level in matches)
                raise SurveyError(f"{listing(labels)} occurs in {names}. {remedy}")
            if matches:
                return matches[0]
        return self.levels[-1]  # the caller's error then comes from the likeliest level

    def _has_labels(self, level: int, labels: list[Label]) -> bool:
        present = self.values(level).unique().tolist()
        return set(map(label_key, labels)) <= set(map(label_key, present))

    def values(self, level: int) -> pd.Index:
        """Return each entry's label in one level."""
        return self.index.get_level_values(level)

    def by_label(self, level: int, weights: Mapping[Label, float]) -> np.ndarray:
        """Return each entry's weight, by its label in one level; 0 for the other labels."""
        codes, labels = pd.factorize(self.values(level))
        label_weights = np.zeros(len(labels))
        for label, weight in weights.items():
            label_weights[position_of(label, labels, "The label")] = weight
        return label_weights[codes]

    def factors(
        self, factors: float | Mapping[Label, float] | pd.Series, noun: str = "factor"
    ) -> np.ndarray:
        """Return one factor an entry, from a number or from a mapping by label."""
        if types.is_scalar(factors):
            return np.full(len(self.index), factors, dtype=float)
        if not isinstance(factors, pd.Series | Mapping):
            raise TypeError("factors must be a number, or a dict or Series indexed by class.")
        given = pd.Series(factors, dtype=float)
        if all(name is not None and name in self.index.names for name in given.index.names):
            levels = [self.level(name) for name in given.index.names]
        else:
            levels = self.levels[-given.index.nlevels :]
        groups = self.groups(levels)

        positions = locate(groups.levels, given.index)
        group_factors = np.append(given.to_numpy(), np.nan)[positions]  # -1 gives the NaN
        is_missing = ~np.isfinite(group_factors)
        if is_missing.any():
            raise SurveyError(
                f"There is no {noun} for {listing(groups.levels[is_missing])}; those "
                f"given are for {listing(given.index)}. Give a finite one for each."
            )
        return group_factors[groups.codes]


def label_parts(label: object) -> tuple[object, ...]:
    """Return a label as a tuple, with a part for each level."""
    return label if isinstance(label, tuple) else (label,)


def union_of(
    first: pd.Index | None, second: pd.Index | None, names: Sequence[Label]
) -> pd.Index | None:
    """Return the labels of either index, with these level names; None if there are none."""
    indexes = [index for index in (first, second) if index is not None and len(index)]
    if not indexes:
        return None
    return indexes[0].append(indexes[1:]).unique().set_names(list(names))
