"""The model file: a JSON description of plain records, and their arrays, in HDF5. Nothing in it is ever executed."""

import dataclasses
import json
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import h5py
import numpy as np

from scgenot._records import RECORDS
from scgenot._text import PathLike, existing
from scgenot._version import __version__
from scgenot.core.model import GENOT
from scgenot.io.hdf5 import atomic_hdf5

#: From an earlier format's version, the name of a record and its fields, to today's fields.
Upgrade = Callable[[int, str, dict[str, Any]], dict[str, Any]]

FORMAT = "scgenot model"
FORMAT_VERSION = 3
_PLAIN_NAME = re.compile(r"[A-Za-z][\w.]*", re.ASCII)


def write_model(path: PathLike, model: GENOT, more: dict[str, Any]) -> None:
    """Write a fitted model, and `more` of its problem."""
    write(path, {"model": model._state(), "options": model.options.describe()} | more)


def write(path: PathLike, contents: dict[str, Any]) -> None:
    """Write numbers, text, arrays, lists, dictionaries, and records."""
    names = {kind: name for name, kind in RECORDS.items()}

    def encode(value: Any, place: str) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind in "UO":
            return {"texts": [str(text) for text in value]}
        if isinstance(value, np.ndarray):
            file.create_dataset(place, data=value, fletcher32=value.size > 0 and value.ndim > 0)
            # The layout decides the order of sums, and so the last bits of a prediction.
            return {"array": place, "order": "F" if np.isfortran(value) else "C"}
        if isinstance(value, list | tuple):
            return [encode(item, f"{place}/{index}") for index, item in enumerate(value)]
        if isinstance(value, dict):
            parts = (key if _PLAIN_NAME.fullmatch(key) else index for index, key in enumerate(value))
            return {
                "items": {key: encode(value[key], f"{place}/{part}") for key, part in zip(value, parts, strict=True)}
            }
        if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return {"record": names[type(value)]} | encode(fields, place)
        return value.item() if isinstance(value, np.generic) else value

    with atomic_hdf5(path) as file:
        file.attrs.update({"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": f"scgenot {__version__}"})
        manifest = json.dumps(encode(contents, "/arrays")).encode()
        file.create_dataset("manifest", data=np.frombuffer(manifest, np.uint8), fletcher32=True, compression="gzip")


def is_model(path: PathLike) -> bool:
    """Whether this is a model file, of any version."""
    if not (existing(path).is_file() and h5py.is_hdf5(path)):
        return False
    with h5py.File(path, "r") as file:
        return bool(file.attrs.get("format") == FORMAT)


def read(path: PathLike, upgrade: Upgrade | None = None) -> dict[str, Any]:
    """Read what :func:`write` wrote, or say why the file is of no use. `upgrade` is for earlier format versions."""
    found = existing(path)
    foreign = f"{found.name} is not a scgenot model. Give a file from problem.save; open data with sg.read."
    if found.is_dir() or not h5py.is_hdf5(found):
        raise ValueError(foreign)
    try:
        with h5py.File(found, "r") as file:
            version, writer = file.attrs.get("format_version"), file.attrs.get("written_by")
            if file.attrs.get("format") != FORMAT:
                problem = foreign
            elif version > FORMAT_VERSION:
                problem = (
                    f"{found.name} has format version {version}, from the newer {writer}, but scgenot {__version__} "
                    f"reads up to version {FORMAT_VERSION}. Upgrade scgenot."
                )
            else:
                manifest = json.loads(_array(file, "manifest").tobytes())
                return dict(_decode(manifest, file, None if upgrade is None else partial(upgrade, int(version))))
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{found.name} is truncated or damaged ({error}). Copy it again, or save the model anew."
        ) from None
    raise ValueError(problem)


def _decode(node: Any, file: h5py.File, upgrade: Callable[[str, dict[str, Any]], dict[str, Any]] | None) -> Any:
    if isinstance(node, list):
        return [_decode(item, file, upgrade) for item in node]
    if not isinstance(node, dict):
        return node
    if "texts" in node:
        return np.array(node["texts"], dtype=str)
    if "array" in node:
        return np.asarray(_array(file, node["array"]), order=node["order"])
    items = {key: _decode(item, file, upgrade) for key, item in node["items"].items()}
    if (name := node.get("record")) is None:
        return items
    return RECORDS[name](**(items if upgrade is None else upgrade(name, items)))


def _array(file: h5py.File, place: str) -> np.ndarray:
    """Read a dataset, but follow no link: HDF5 can point into other files of the user's."""
    node = file
    for part in place.strip("/").split("/"):
        if not isinstance(node.get(part, getlink=True), h5py.HardLink):
            raise KeyError(place)
        node = node[part]
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.dtype.kind not in "biuf":
        raise KeyError(place)
    return np.asarray(node[()])
