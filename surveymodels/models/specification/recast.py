"""Building a richer dataclass from a plainer one."""

from __future__ import annotations

from dataclasses import fields
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Kind = TypeVar("Kind", bound="DataclassInstance")


def recast(instance: DataclassInstance, kind: type[Kind], **changes: object) -> Kind:
    """Return ``dataclasses.replace``, but as another class: the fields that both have are kept."""
    shared = {field.name for field in fields(instance)} & {field.name for field in fields(kind)}
    return kind(**{name: getattr(instance, name) for name in shared} | changes)
