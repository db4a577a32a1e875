"""A folder in which a fit keeps its finished parts, so that it can resume after an interruption."""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from scgenot._atomic import write_whole
from scgenot._messages import logger
from scgenot._version import __version__
from scgenot.core.options import Options
from scgenot.core.ot.costs import Cost, pairwise
from scgenot.core.processes import process
from scgenot.core.subproblem import Subproblem

# The entry that holds the digest of the fit which a folder belongs to.
_IDENTITY = "scgenot-fit"
# A custom cost is evaluated on at most this many cells a side for the digest.
_N_PROBED_CELLS = 64


class Checkpoint:
    """Named lists of arrays on disk. Without a folder in the options, nothing is saved and nothing is loaded."""

    def __init__(self, options: Options, subproblems: list[Subproblem], seed: int) -> None:
        self.folder: Path | None = None
        if options.checkpoint is None:
            return
        self.folder = Path(options.checkpoint).expanduser()
        _, n_processes = process()
        if n_processes > 1:
            raise ValueError("checkpoint works in a single process only. Leave it out, or use one process.")
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self.folder} is a file. Choose another name.")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._claim(self.folder, identity(options, subproblems, seed))

    def load(self, name: str) -> list[np.ndarray] | None:
        """The arrays that were saved under `name`, or `None` if there are none that can be read."""
        if self.folder is None:
            return None
        try:
            with np.load(self.folder / f"{name}.npz", allow_pickle=False) as arrays:
                return list(arrays.values())
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, name: str, arrays: list[np.ndarray]) -> None:
        """Save arrays under `name`, completely or not at all."""
        if self.folder is not None:
            write_whole(self.folder / f"{name}.npz", lambda stream: np.savez(stream, *arrays))

    def _claim(self, folder: Path, digest: str) -> None:
        """Mark an empty folder as this fit's, accept one that already is, and refuse any other."""
        saved = self.load(_IDENTITY)
        has_visible_files = any(folder.glob("[!.]*"))
        if saved is None and not has_visible_files:
            self.save(_IDENTITY, [np.array(digest)])
        elif saved is not None and str(saved[0]) == digest:
            logger.info("Resuming from the checkpoint in %s.", folder)
        else:
            raise ValueError(
                f"The checkpoint folder {folder} holds other files, or a fit with other cells, "
                "options, cost or seed. Name a new folder, or delete that one."
            )


def identity(options: Options, subproblems: list[Subproblem], seed: int) -> str:
    """A digest of everything that decides a fit."""
    settings = options.describe()
    settings.pop("checkpoint", None)
    digest = hashlib.sha256(json.dumps([__version__, seed, settings]).encode())
    for subproblem in subproblems:
        for array in _data_arrays(subproblem) + _custom_cost_values(subproblem, options):
            digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def _data_arrays(subproblem: Subproblem) -> list[np.ndarray]:
    """All arrays of a subproblem, with a sparse graph as its values and its column indices."""
    fields: list[Any] = [subproblem.context, subproblem.graph, subproblem.penalties]
    fields.extend(vars(subproblem.source).values())
    fields.extend(vars(subproblem.target).values())
    arrays = []
    for values in fields:
        if sparse.issparse(values):
            graph = sparse.csr_array(values)
            arrays.extend([graph.data, graph.indices])
        elif values is not None:
            arrays.append(values)
    return arrays


def _custom_cost_values(subproblem: Subproblem, options: Options) -> list[np.ndarray]:
    """What each custom cost gives for a few of the cells, since its name says nothing of its code."""
    source = subproblem.source
    target = subproblem.target
    uses: list[tuple[Cost, np.ndarray, np.ndarray]] = []
    if options.alpha < 1:
        uses.append((options.cost, source.features, target.features))
    if options.alpha > 0:
        uses.append((options.source_cost or options.cost, source.shape, source.shape))
        uses.append((options.target_cost or options.cost, target.shape, target.shape))
    return [pairwise(cost)(_probed(x), _probed(y)) for cost, x, y in uses if callable(cost)]


def _probed(points: np.ndarray) -> np.ndarray:
    return points[:: 1 + len(points) // _N_PROBED_CELLS]
