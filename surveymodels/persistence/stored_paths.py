"""The module paths that stored files name, which stay valid wherever the code lives.

A pickle finds a function or class by its module and name. Besides the functions that rebuild an
object, it may name any public function or class that a user's stored code refers to.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

_PACKAGE = "surveymodels"

# A module's path in a release, and its path now. None is a package that only held others.
_MOVED_MODULES = {
    "common": None,
    "common.page": "display.page",
    "common.portable": "persistence.loaders",
    "common.storage": "persistence.storage",
    "data.files": None,
    "data.files.read": "io.read",
    "estimation.estimates": "estimation.results.estimates",
    "estimation.moments": "estimation.direct.moments",
    "estimation.quantiles": "estimation.direct.quantiles",
    "models.goodness": "inference.goodness",
    "models.results.other_tools": "models.compat.regression_tables",
    "models.significance": "inference.significance",
    "storage": "persistence.storage",
}

# A name that has left a module which still exists, and the module that defines it now.
_MOVED_NAMES = {
    "data.namespace.restore_function": "persistence.loaders",
    "data.namespace.restore_module": "persistence.loaders",
    "estimation.direct.mean": "estimation.direct.totals_and_means",
    "estimation.direct.ratio": "estimation.direct.totals_and_means",
    "estimation.direct.total": "estimation.direct.totals_and_means",
    "estimation.population.Population": "estimation.population.population",
    "models.base.SurveyLikelihoodModel": "models.base.likelihood",
    "weighting.calibration.rake": "weighting.raking",
}

# New files name the ``restore*`` functions of these modules by this path, so the format is stable.
_FORMAT_MODULES = ("common.portable", "common.storage")


def register_stored_paths() -> None:
    """Let ``import`` and ``pickle`` find everything where a release had it."""
    for old, new in _MOVED_MODULES.items():
        path = f"{_PACKAGE}.{old}"
        sys.modules[path] = ModuleType(path) if new is None else _module(new)
        _set_attribute(path, sys.modules[path])
    for old, new in _MOVED_NAMES.items():
        name = old.rpartition(".")[2]
        _set_attribute(f"{_PACKAGE}.{old}", getattr(_module(new), name))
    for old in _FORMAT_MODULES:
        for name, function in vars(_module(old)).items():
            if name.startswith("restore"):
                function.__module__ = f"{_PACKAGE}.{old}"


def _module(path: str) -> ModuleType:
    return importlib.import_module(f"{_PACKAGE}.{path}")


def _set_attribute(path: str, value: object) -> None:
    parent, _, name = path.rpartition(".")
    setattr(sys.modules[parent], name, value)
