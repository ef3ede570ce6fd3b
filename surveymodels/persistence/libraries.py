"""Telling installed libraries, which are stored by name, from the user's own code."""

from __future__ import annotations

import functools
import json
import re
import sys
from importlib import metadata
from pathlib import Path
from urllib.parse import unquote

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
    return _is_installed(package, Path(place))


@functools.cache
def _is_installed(package: str, place: Path) -> bool:
    """Judge a top-level package by its folder or file, and by what an installer left there."""
    for folder in (place.parent, place.resolve().parent):
        if folder.name in _LIBRARY_FOLDERS:
            return True
        if package in sys.stdlib_module_names and folder.is_relative_to(sys.base_prefix):
            return True
        if any(_lists(each, package) for each in metadata.distributions(path=[str(folder)])):
            return True
    return any(_is_editable(each, package, place) for each in metadata.distributions())


def _lists(distribution: metadata.Distribution, package: str) -> bool:
    """Tell whether a package is among the files that a distribution installed."""
    files = distribution.read_text("RECORD") or distribution.read_text("top_level.txt") or ""
    return any(re.split("[/.,]", line)[0] == package for line in files.splitlines())


def _is_editable(distribution: metadata.Distribution, package: str, place: Path) -> bool:
    """Tell a package of ``pip install -e`` from a script that only lies in the same project."""
    origin = json.loads(distribution.read_text("direct_url.json") or "{}")
    if not origin.get("dir_info", {}).get("editable"):
        return False
    project = unquote(origin["url"]).rstrip("/")
    folder = unquote(place.resolve().parent.as_uri())
    names = (distribution.read_text("top_level.txt") or distribution.name).replace("-", "_")
    is_named = package.lower() in names.lower().split()
    return folder == f"{project}/src" or (is_named and f"{folder}/".startswith(f"{project}/"))
