"""A folder in which a fit keeps its finished parts, so that it can go on after an interruption."""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from scgenot._atomic import atomic
from scgenot._messages import logger
from scgenot._version import __version__
from scgenot.core.legs import Leg
from scgenot.core.options import Options


class Checkpoint:
    """Named sets of arrays. Without a folder in the options, nothing is kept and nothing is found."""

    def __init__(self, options: Options, legs: list[Leg], seed: int) -> None:
        self.folder = None if options.checkpoint is None else Path(options.checkpoint).expanduser()
        if self.folder is None:
            return
        if jax.process_count() > 1:
            raise ValueError("checkpoint works in a single process only. Leave it out, or use one process.")
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self.folder} is a file. Choose another name.")
        self.folder.mkdir(parents=True, exist_ok=True)
        identity, earlier = _identity(options, legs, seed), self.load("scgenot-fit")
        if earlier is None and not any(self.folder.glob("[!.]*")):
            self.save("scgenot-fit", {"identity": np.array(identity)})
        elif earlier is not None and str(earlier["identity"]) == identity:
            logger.info("Going on from the checkpoint in %s.", self.folder)
        else:
            raise ValueError(
                f"The checkpoint folder {self.folder} holds other files, or a fit with other cells, options or seed. "
                "Name a new folder, or delete that one."
            )

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        """The arrays that were saved under `name`, if any were and can be read."""
        if self.folder is None:
            return None
        try:
            with np.load(self.folder / f"{name}.npz", allow_pickle=False) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, name: str, arrays: dict[str, Any]) -> None:
        """Keep arrays under `name`."""
        if self.folder is not None:
            with atomic(self.folder / f"{name}.npz") as stream:
                np.savez(stream, **arrays)


def _identity(options: Options, legs: list[Leg], seed: int) -> str:
    settings = {name: value for name, value in options.describe().items() if name != "checkpoint"}
    digest = hashlib.sha256(json.dumps([__version__, seed, settings]).encode())
    for leg in legs:
        arrays: list[Any] = [leg.context, leg.graph, leg.tolls, *vars(leg.source).values(), *vars(leg.target).values()]
        for values in (values for values in arrays if values is not None):
            for part in (values.data, values.indices) if hasattr(values, "indices") else [values]:
                digest.update(np.ascontiguousarray(part).tobytes())
    return digest.hexdigest()
