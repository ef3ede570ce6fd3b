"""Telling installed libraries, which are stored by name, from the user's own code."""

from __future__ import annotations

import functools
import re
import sys
from pathlib import Path
from types import FunctionType

STORED_FILE_NAME = "<stored function>"
_REQUIRED = {"surveymodels", "numpy", "pandas", "patsy", "scipy", "statsmodels"}
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def is_library(module_name: object) -> bool:
    """Tell whether a module is Python's own or is installed, in whatever place."""
    package = str(module_name).partition(".")[0]
    if package in _REQUIRED:
        return True
    if package == "__main__" or package not in sys.modules:
        return False
    module = vars(sys.modules[package])
    place = next(iter(module.get("__path__", ())), None) or module.get("__file__")
    if place is None:
        return package in sys.stdlib_module_names
    return _is_installed(package, Path(place).parent)


@functools.cache
def _is_installed(package: str, folder: Path) -> bool:
    if folder.name in _LIBRARY_FOLDERS:
        return True
    if package in sys.stdlib_module_names and folder.is_relative_to(sys.base_prefix):
        return True
    records = (path.read_text("utf-8") for path in folder.glob("*.dist-info/RECORD"))  # --target
    return any(re.search(rf"^{package}[/.]", record, re.MULTILINE) for record in records)


def is_users_function(value: object) -> bool:
    """Tell a function that the user wrote, or that a library's decorator made of one."""
    if not isinstance(value, FunctionType):
        return False
    # A docstring's example, and a function that was loaded, may bear the name of a library.
    if value.__code__.co_filename.startswith(("<doctest", STORED_FILE_NAME)):
        return True
    return not (is_library(value.__module__) and is_library(value.__globals__.get("__name__")))
