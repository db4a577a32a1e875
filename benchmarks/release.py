"""Time and memory beside the last release. The two take turns, since a shared machine is slower at times.

``python -m benchmarks.release`` needs the git history. It fails if a case has become slower than the release.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import scgenot as sg
from benchmarks import scale
from benchmarks.common import ROOT, data, isolated, since_launch, write_table

RELEASE = "e17aef4"
_REPEATS = 2


def larry() -> dict[str, float]:
    sg.tl.temporal(sg.read(data("temporal/larry_pca50.h5ad")), "time")
    return {"seconds": since_launch()}


def _export_release(folder: Path) -> Path:
    """The release's source, as a folder from which it can be imported."""
    archive = folder / "release.tar"
    subprocess.check_call(["git", "archive", "--output", archive, RELEASE, "src"], cwd=ROOT)
    with tarfile.open(archive) as tar:
        tar.extractall(folder, filter="data")
    subprocess.check_call([sys.executable, "-m", "compileall", "-q", folder / "src"])
    return folder / "src"


def _compare(
    job: Callable[..., dict], sources: list[Path], n_repeats: int, starts: list[str], **arguments: Any
) -> dict[str, list[dict[str, float]]]:
    """For a first run on a machine and any later one, each source's medians."""
    runs: dict[str, list[list[dict]]] = {start: [[] for _ in sources] for start in starts}
    for _ in range(n_repeats):
        for number, source in enumerate(sources):
            with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, PYTHONPATH=str(source)):
                for start in starts:
                    runs[start][number].append(isolated(job, cache, **arguments))
    return {start: [_medians(repeats) for repeats in by_source] for start, by_source in runs.items()}


def _medians(runs: list[dict[str, float]]) -> dict[str, float]:
    return {name: median(run[name] for run in runs) for name in runs[0]}


def _row(case: str, old: dict[str, float], new: dict[str, float]) -> list[str]:
    branches = ""
    if "all" in new:
        branches = f"{old['all']:.1%} ({old['rare']:.0%}) → {new['all']:.1%} ({new['rare']:.0%})"
    return [
        case,
        f"{old['seconds']:.1f} → {new['seconds']:.1f} s",
        f"{old['seconds'] / new['seconds']:.2f}×",
        f"{old['gib']:.2f} → {new['gib']:.2f} GiB",
        branches,
    ]


def main() -> None:
    both_starts = ["first run", "with compiled code"]
    with tempfile.TemporaryDirectory() as folder:
        sources = [_export_release(Path(folder)), ROOT / "src"]
        results = {"LARRY": _compare(larry, sources, _REPEATS, both_starts)}
        for n_cells, n_repeats, starts in [(10_000, _REPEATS, both_starts), (1_000_000, 1, both_starts[:1])]:
            path = str(scale.counts_file(n_cells))
            results[f"atlas of {n_cells:,}"] = _compare(scale.atlas, sources, n_repeats, starts, path=path)

    pairs = {f"{case}, {start}": pair for case, by_start in results.items() for start, pair in by_start.items()}
    header = [f"{RELEASE} → now", "time", "as fast", "peak memory", "descendants in their branch (in the rare one)"]
    write_table("release", header, [_row(case, *pair) for case, pair in pairs.items()])
    slower = [case for case, (old, new) in pairs.items() if new["seconds"] > old["seconds"]]
    if slower:
        sys.exit(f"Slower than {RELEASE}: {', '.join(slower)}.")


if __name__ == "__main__":
    main()
