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
# Like us, they are spared the release of ml-dtypes that is slow to import.
_MOSCOT = ["moscot==0.5.2", "ml-dtypes!=0.7.0"]
_TORCH = "torch==2.13.0"
#: Each peer's packages. Names that agree up to the first underscore share an environment.
PEERS = {
    "moscot": _MOSCOT,
    "moscot_alignment": _MOSCOT,
    "moscot_mapping": _MOSCOT,
    "ott": ["ott-jax[neural]==0.5.2", "ml-dtypes!=0.7.0"],
    # MaxFuse calls scanpy's approximate neighbours, which fail with the newest pynndescent.
    "integration": ["harmonypy==2.1.0", "maxfuse==0.0.2", "scanpy", "pynndescent<0.6"],
    # This pertpy imports filelock without asking for it, and uses what newer statsmodels and scikit-learn changed.
    "pertpy": ["pertpy==1.0.3", "pydeseq2==0.5.4", "filelock", "statsmodels<0.15", "scikit-learn<1.8"],
    # PASTE declares none of its dependencies, and its line search lacks an argument that POT passes from 0.9.5 on.
    "paste": ["paste-bio==1.4.0", "POT==0.9.4", "scanpy"],
    "tangram": [_TORCH, "tangram-sc==1.0.4"],
    "rctd": [_TORCH, "rctd-py==0.4.0"],
}


def data(name: str) -> Path:
    """A file in the folder of real data."""
    if "SCGENOT_DATA" not in os.environ:
        sys.exit("Set SCGENOT_DATA to the folder of real data; see tests/README.md.")
    return Path(os.environ["SCGENOT_DATA"]) / name


def launch(function: Callable[..., dict], cache: str | None = None, **arguments: Any) -> subprocess.Popen:
    """Start `function` in a new process, with compiled code in the folder `cache`."""
    module = sys.modules[function.__module__].__spec__.name
    command = [sys.executable, "-m", "benchmarks.common", module, function.__name__, json.dumps(arguments)]
    settings = {"LAUNCHED": str(time.time())} | ({"XDG_CACHE_HOME": cache} if cache else {})
    return subprocess.Popen(command, cwd=ROOT, text=True, stdout=subprocess.PIPE, env=os.environ | settings)


def outcome(process: subprocess.Popen) -> dict[str, Any]:
    """What the function that was launched returned, and its process's ``gib``."""
    printed = process.communicate()[0]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return json.loads(printed.splitlines()[-1])


def since_launch() -> float:
    """Seconds since this process was launched, so with Python's start and all imports."""
    return time.time() - float(os.environ["LAUNCHED"])


def isolated(function: Callable[..., dict], cache: str | None = None, **arguments: Any) -> dict[str, Any]:
    """What `function` returns in a new process. Without a `cache`, it has to compile everything."""
    with tempfile.TemporaryDirectory() as empty:
        result = outcome(launch(function, cache or empty, **arguments))
    print(function.__name__, arguments, result, flush=True)
    return result


def peer_home(name: str) -> Path:
    """The folder of a peer's environment."""
    return Path(os.environ.get("SCGENOT_PEERS", ROOT / ".peers")) / name.partition("_")[0]


def peer(name: str, job: str, **arrays: Any) -> dict[str, np.ndarray]:
    """Run a job of ``peers/<name>_jobs.py`` in that peer's own environment, which is made on first use."""
    home = peer_home(name)
    python = home / "bin" / "python"
    if not python.exists():
        subprocess.check_call([sys.executable, "-m", "venv", home])
        install = [python, "-m", "pip", "install", "-q"]
        if _TORCH in PEERS[name]:
            # First and alone, so that no other package chooses a build with gigabytes of CUDA.
            subprocess.check_call([*install, _TORCH])
        subprocess.check_call([*install, *PEERS[name]])
    with tempfile.TemporaryDirectory() as folder:
        given = Path(folder) / "in.npz"
        result = Path(folder) / "out.npz"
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
    job = getattr(import_module(sys.argv[1]), sys.argv[2])
    measured = job(**json.loads(sys.argv[3]))
    print(json.dumps({"gib": _peak_gib()} | measured, default=float))
