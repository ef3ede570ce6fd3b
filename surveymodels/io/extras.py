"""The optional packages that read files."""

from __future__ import annotations

import importlib
from types import ModuleType


def import_optional(module: str, purpose: str) -> ModuleType:
    """Import a module of the ``files`` extra, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise ImportError(
            f"Reading {purpose} needs {package}: pip install {package}, or "
            'pip install "surveymodels[files]" for every format.'
        ) from error
