"""Where public files are: in the folder that ``SCGENOT_DATA`` names, or else downloaded once and cached."""

import json
import logging
import os
from importlib.resources import files
from pathlib import Path
from typing import Any

from scgenot._messages import logger, not_found

ENTRIES: dict[str, dict[str, Any]] = json.loads(files("scgenot").joinpath("registry.json").read_text())
# Seconds to connect, short so that a machine without a network finds out at once; and to wait for more bytes.
_TIMEOUTS = (4, 60)


def locate(name: str) -> Path:
    """The file of an entry. If it cannot be had, an `OSError` says what to do."""
    if (path := local(name)) is None and name not in ENTRIES:
        raise not_found("The data set", name, "the registry or in SCGENOT_DATA", ENTRIES)
    return path or _download(name)


def local(name: str) -> Path | None:
    """The entry's file in ``SCGENOT_DATA``, gzipped or not; or else an ``.h5ad`` there of that name."""
    if not (folder := os.environ.get("SCGENOT_DATA")):
        return None
    if name in ENTRIES:
        paths = [Path(folder) / file for file in (ENTRIES[name]["file"], ENTRIES[name]["file"].removesuffix(".gz"))]
    else:
        found = sorted(path for depth in range(3) for path in Path(folder).glob("*/" * depth + "*.h5ad"))
        paths = [path for path in found if name in (path.stem, f"{path.parent.name}_{path.stem}")]
    return next((path for path in paths if path.exists()), None)


def cache_folder() -> Path:
    """Where downloads are kept."""
    import pooch

    return Path(os.environ.get("SCGENOT_CACHE") or pooch.os_cache("scgenot"))


def _download(name: str) -> Path:
    import h5py
    import pooch

    entry = ENTRIES[name]
    file = entry["file"] if entry["url"].endswith(".gz") else entry["file"].removesuffix(".gz")
    url = f"{mirror.rstrip('/')}/{file}" if (mirror := os.environ.get("SCGENOT_MIRROR")) else entry["url"]
    fix = f"Try again; or get it from {entry['source']}, put it at {file} in a folder, and set SCGENOT_DATA to that."
    downloader = pooch.HTTPDownloader(progressbar=logger.isEnabledFor(logging.INFO), timeout=_TIMEOUTS)
    # Its notes name paths and addresses, where the progress bar is enough.
    pooch.get_logger().addFilter(quiet := lambda record: record.levelno >= logging.WARNING)
    try:
        kept = name + "".join(Path(file).suffixes)
        path = Path(pooch.retrieve(url, entry["sha256"], kept, cache_folder(), downloader=downloader))
    except (OSError, ValueError) as error:
        raise OSError(f"{name} could not be downloaded from {url} ({error}). {fix}") from None
    finally:
        pooch.get_logger().removeFilter(quiet)
    # Without a checksum, a server's error page would otherwise stay in the cache for good.
    if path.suffix == ".h5ad" and not h5py.is_hdf5(path):
        path.unlink()
        raise OSError(f"{url} did not send an .h5ad file. {fix}")
    return path
