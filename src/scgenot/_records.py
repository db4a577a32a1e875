"""Typed records, and their plain form for ``.uns``, ``params`` and model files."""

import dataclasses
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, dataclass_transform

import numpy as np

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class RecordFormat:
    """How a class is spelt in a model file: the record's `name`, and the file's names for the fields that differ."""

    kind: type
    name: str
    saved_as: Mapping[str, str]

    def fields_of(self, value: Any) -> dict[str, Any]:
        """The fields of an instance, under the names that a file gives them."""
        return {self.saved_as.get(name, name): getattr(value, name) for name in field_names(self.kind)}

    def build(self, saved_fields: Mapping[str, Any]) -> Any:
        """An instance, from fields under the names that a file gives them."""
        field_name = {saved: name for name, saved in self.saved_as.items()}
        return self.kind(**{field_name.get(saved, saved): value for saved, value in saved_fields.items()})


#: The classes that a model file may hold, under the names that it gives them.
RECORDS: dict[str, RecordFormat] = {}


@dataclass_transform(frozen_default=True)
def record(name: str, saved_as: Mapping[str, str] | None = None) -> Callable[[type[T]], type[T]]:
    """Make a frozen dataclass that can be saved.

    Its name and the names of its fields are part of the file format. A field that is renamed in the code keeps its
    spelling in files through `saved_as`, which maps the code's name to the file's.
    """

    def register(kind: type[T]) -> type[T]:
        RECORDS[name] = RecordFormat(dataclasses.dataclass(frozen=True)(kind), name, saved_as or {})
        return kind

    return register


def field_names(kind: Any) -> list[str]:
    """The names of a dataclass's fields."""
    return [field.name for field in dataclasses.fields(kind)]


def from_mapping(kind: type[T], values: Mapping[str, Any]) -> T:
    """The dataclass `kind`, from those `values` that are its fields."""
    fields = {name: values[name] for name in field_names(kind) if name in values}
    return kind(**fields)


def plain(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values that are options, as JSON would hold them. Data, such as arrays, tables and models, are left out."""
    # It imports pandas, which the array core does without.
    from scgenot._labels import label_text

    options: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, os.PathLike):
            options[name] = os.fspath(value)
        elif isinstance(value, Mapping):
            items = plain(value)
            if len(items) == len(value):
                options[name] = {label_text(key): item for key, item in items.items()}
        elif _is_list_of_scalars(value):
            options[name] = list(value)
        elif value is None or isinstance(value, str | numbers.Real):
            options[name] = value.item() if isinstance(value, np.generic) else value
    return options


def _is_list_of_scalars(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return all(isinstance(item, str | int | float) for item in value)
