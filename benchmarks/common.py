"""Running a measurement in a process of its own, and writing its table into the manual."""

import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parent.parent
FIGURES = ROOT / "docs" / "figures"
PEERS = {"moscot": ["moscot==0.5.2"], "ott": ["ott-jax[neural]==0.5.2"]}


def data(name: str) -> Path:
    """A file in the folder of real data."""
    if "SCGENOT_DATA" not in os.environ:
        sys.exit("Set SCGENOT_DATA to the folder of real data; see datasets/README.md.")
    return Path(os.environ["SCGENOT_DATA"]) / name


def isolated(function: Callable[..., dict], **arguments: Any) -> dict[str, Any]:
    """What `function` returns in a new process, where imports and compilation count, and that process's ``gib``."""
    module = sys.modules[function.__module__].__spec__.name
    command = [sys.executable, "-m", "benchmarks.common", module, function.__name__, json.dumps(arguments)]
    result = json.loads(subprocess.check_output(command, cwd=ROOT, text=True).splitlines()[-1])
    print(function.__name__, arguments, result, flush=True)
    return result


def peer(name: str, job: str, **arrays: Any) -> dict[str, np.ndarray]:
    """Run a job of ``peers/<name>_jobs.py`` in that peer's own environment, which is made on first use."""
    home = Path(os.environ.get("SCGENOT_PEERS", ROOT / ".peers")) / name
    python = home / "bin" / "python"
    if not python.exists():
        subprocess.check_call([sys.executable, "-m", "venv", home])
        subprocess.check_call([python, "-m", "pip", "install", "-q", *PEERS[name]])
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder) / "in.npz", Path(folder) / "out.npz"
        np.savez(given, **arrays)
        script = ROOT / "benchmarks" / "peers" / f"{name}_jobs.py"
        subprocess.check_call([python, "-W", "ignore", script, job, given, result], stdout=subprocess.DEVNULL)
        return dict(np.load(result))


class Stopwatch:
    """Seconds since it was made."""

    def __init__(self) -> None:
        self.start = time.perf_counter()

    def __call__(self) -> float:
        """Read it."""
        return time.perf_counter() - self.start


def write_table(name: str, header: list[str], rows: list[list[Any]]) -> None:
    """Write ``docs/tables/<name>.md``, which the manual includes, and print it."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    (ROOT / "docs" / "tables" / f"{name}.md").write_text(text)
    print(text, flush=True)


def quiet() -> None:
    """Show warnings only."""
    logging.getLogger("scgenot").setLevel(logging.WARNING)


def _peak_gib() -> float:
    # On Linux ru_maxrss survives exec, so it would report the parent's peak.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


if __name__ == "__main__":
    quiet()
    outcome = getattr(import_module(sys.argv[1]), sys.argv[2])(**json.loads(sys.argv[3]))
    print(json.dumps({"gib": _peak_gib()} | outcome, default=float))
