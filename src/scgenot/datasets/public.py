"""Public data: from the folder that ``SCGENOT_DATA`` names, or else downloaded once and cached."""

import json
import logging
import os
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

from scgenot._messages import logger, not_found
from scgenot.io.data import read

_ENTRIES: dict[str, dict[str, Any]] = json.loads(files(__package__).joinpath("registry.json").read_text())


def registry() -> pd.DataFrame:
    """The known data sets, with what they hold, their citation, source, licence and address. Nothing is written."""
    return pd.DataFrame.from_dict(_ENTRIES, orient="index")


def is_available(name: str) -> bool:
    """Whether :func:`fetch` has a local file or an address for this data set."""
    return _local(name) is not None or _ENTRIES[name]["url"] is not None


def fetch(name: str, **options: Any) -> Any:
    """A data set of the :func:`registry`, as an AnnData; for a gene file, its path.

    A file in the folder ``SCGENOT_DATA`` comes first. Otherwise it is downloaded into ``SCGENOT_CACHE``, by default
    the user's cache folder. `options` are those of :func:`scgenot.read`.
    """
    path = _local(name) or _download(name)
    return read(path, **options) if path.suffix == ".h5ad" else path


def _local(name: str) -> Path | None:
    if name not in _ENTRIES:
        raise not_found("The data set", name, "the registry", _ENTRIES)
    path = Path(os.environ.get("SCGENOT_DATA", "")) / _ENTRIES[name]["file"]
    return path if os.environ.get("SCGENOT_DATA") and path.exists() else None


def _download(name: str) -> Path:
    import h5py
    import pooch

    entry = _ENTRIES[name]
    fix = (
        f"Put it at {entry['file']} in a folder, and set SCGENOT_DATA to that folder. Its source is {entry['source']}."
    )
    if entry["url"] is None:
        raise FileNotFoundError(f"{name} has no download. {fix}")
    cache, loud = os.environ.get("SCGENOT_CACHE") or pooch.os_cache("scgenot"), logger.isEnabledFor(logging.INFO)
    try:
        path = Path(pooch.retrieve(entry["url"], entry["sha256"], Path(entry["file"]).name, cache, progressbar=loud))
    except (OSError, ValueError) as error:
        raise OSError(f"{name} could not be downloaded from {entry['url']} ({error}). {fix}") from None
    # Without a checksum, a server's error page would otherwise stay in the cache for good.
    if path.suffix == ".h5ad" and not h5py.is_hdf5(path):
        path.unlink()
        raise OSError(f"{entry['url']} did not send an .h5ad file. {fix}")
    return path
