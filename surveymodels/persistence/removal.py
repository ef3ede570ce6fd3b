"""Results that can give up their sample.

Such a result is stored as the name of its class and a dict of plain values. It is also built from
those in memory, so that it holds exactly what its file does. See docs/confidentiality.md.
"""

from __future__ import annotations

import numbers
import os
from typing import IO, ClassVar, Self, cast

from surveymodels.errors import DataWarning, NotInModelError, warn
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.persistence.plain import Plain
from surveymodels.persistence.storage import Recipe, Stored, with_recipe

_RESTORE = "_restore_without_data"  # the name in stored files


def needs_sample(what: str, remedy: str = "Work it out before removing the data.") -> Exception:
    """Return the error for something that a result without its data cannot give."""
    return NotInModelError(f"{what} needs the sample, which remove_data() has taken out. {remedy}")


@public_methods
class Removable(Stored):
    """Base of fits and estimates. A subclass says what it keeps, and takes that back."""

    _public_class: ClassVar[str]  # through which stored files reach ``_restore_without_data``

    def _plain_parts(self) -> Plain:
        """Return all that is kept. The keys are part of the storage format."""
        raise NotImplementedError

    def _take_parts(self, parts: Plain) -> None:
        """Fill an empty instance from what :meth:`_plain_parts` gave."""
        raise NotImplementedError

    def remove_data(self) -> Self:
        """Drop every row of the sample from this object, in place, and return it.

        Its design, its model and other results keep their data. What needs the sample then raises.
        Small cells, spline knots and category labels can still be read from what is left.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", design).fit().remove_data()
        >>> res.predict({"meals": [50]}).round().tolist()
        [657.0]
        """
        self.__dict__ = vars(self._without_data())
        return self

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write the object as a pickle, by default with the data it was built from.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool
            Write what :meth:`remove_data` would leave. The object itself keeps its data.

        Examples
        --------
        >>> import io, surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.mean(design, "api00").save(io.BytesIO(), remove_data=True)
        """
        Stored.save(self._without_data() if remove_data else self, fname)

    def _without_data(self) -> Self:
        """Return a new object of the same class that holds no row."""
        if self._recipe.name.endswith(_RESTORE):
            twin = self._restore_without_data(*self._recipe.args)  # type: ignore[arg-type]
        else:
            twin = self._restore_without_data(type(self).__name__, self._plain_parts())

        left_out = []
        for name, value in self._all_settings().items():
            if value is None or isinstance(value, numbers.Number) or type(value) is str:
                setattr(twin, name, value)
            else:
                left_out.append(name)
        if left_out:
            warn(
                f"{listing(left_out)} could hold rows of the sample, and is left out. Of the "
                "attributes that you set, only text and single numbers are kept.",
                DataWarning,
            )
        return cast(Self, twin)

    @classmethod
    def _restore_without_data(cls, class_name: str, parts: Plain) -> Removable:
        restored = object.__new__(_subclass_called(class_name, Removable))
        restored._take_parts(parts)
        recipe = Recipe(None, f"{cls._public_class}.{_RESTORE}", class_name, parts)
        return with_recipe(restored, recipe)


def _subclass_called(name: str, base: type[Removable]) -> type[Removable]:
    """Find one of the package's classes by its name, which is permanent while its module is not."""
    classes = [base]
    for kind in classes:
        classes += kind.__subclasses__()
    built_in = (kind for kind in classes if kind.__module__.startswith("surveymodels."))
    return {kind.__name__: kind for kind in built_in}[name]
