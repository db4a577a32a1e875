"""Where public files are: in the folder that ``SCGENOT_DATA`` names, or else downloaded once and cached."""

import json
import logging
import os
from importlib.resources import files
from pathlib import Path
from typing import Any

from scgenot._messages import logger, not_found

ENTRIES: dict[str, dict[str, Any]] = json.loads(files("scgenot").joinpath("registry.json").read_text())


def locate(name: str) -> Path:
    """The file of an entry. If it cannot be had, an `OSError` says what to do."""
    return local(name) or _download(name)


def local(name: str) -> Path | None:
    """The entry's file in ``SCGENOT_DATA``, gzipped or not, if it is there."""
    if name not in ENTRIES:
        raise not_found("The data set", name, "the registry", ENTRIES)
    folder, file = os.environ.get("SCGENOT_DATA"), ENTRIES[name]["file"]
    paths = (Path(folder) / one for one in (file, file.removesuffix(".gz"))) if folder else ()
    return next((path for path in paths if path.exists()), None)


def _download(name: str) -> Path:
    import h5py
    import pooch

    entry = ENTRIES[name]
    fix = (
        f"Put it at {entry['file']} in a folder, and set SCGENOT_DATA to that folder. Its source is {entry['source']}."
    )
    if entry["url"] is None:
        raise FileNotFoundError(f"{name} has no download. {fix}")
    cache, loud = os.environ.get("SCGENOT_CACHE") or pooch.os_cache("scgenot"), logger.isEnabledFor(logging.INFO)
    file = Path(entry["file"]).name
    file = file if entry["url"].endswith(".gz") else file.removesuffix(".gz")
    try:
        path = Path(pooch.retrieve(entry["url"], entry["sha256"], file, cache, progressbar=loud))
    except (OSError, ValueError) as error:
        raise OSError(f"{name} could not be downloaded from {entry['url']} ({error}). {fix}") from None
    # Without a checksum, a server's error page would otherwise stay in the cache for good.
    if path.suffix == ".h5ad" and not h5py.is_hdf5(path):
        path.unlink()
        raise OSError(f"{entry['url']} did not send an .h5ad file. {fix}")
    return path
