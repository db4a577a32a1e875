"""What the flow gains over its Gaussian alone on real cells, and whether ott-jax's plans serve as well as ours.

``python -m benchmarks.flow [gain] [solvers]``
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import scgenot as sg
from benchmarks.common import quiet, write_table
from benchmarks.scorecard import assays, courses, screens
from benchmarks.scorecard.record import SEEDS
from scgenot.core.distances import separability
from scgenot.core.flow.conditional import Flow

# Cells of each side that a time course is fitted on, and that it is scored on.
_N_FITTED = 2000
_N_SCORED = 1000


class Unseen(NamedTuple):
    """A fit's sampler for source cells that it never saw, their weights, and target cells that it never saw."""

    sample: Callable[[], np.ndarray]
    weights: np.ndarray
    real: np.ndarray


def translation(name: str, seed: int, **options: Any) -> Unseen:
    source, target, new, real = assays.split(name, assays.REPORTED[name]["equal"], seed)
    problem = sg.tl.translate(source, target, rng=seed, **options)
    return Unseen(lambda: problem.sample(new)[:, 0], np.ones(new.n_obs), problem.transform_target(real))


def time_course(name: str, seed: int, **options: Any) -> Unseen:
    """The last step of a course."""
    cells = courses.course(name)
    cells = cells[np.random.default_rng(seed).permutation(cells.n_obs)]
    times = cells.obs["time"].astype(float)
    before, after = np.unique(times)[-2:]
    by_time = times.groupby(times)
    rank = by_time.cumcount()
    n_fitted = np.minimum(_N_FITTED, 2 * by_time.transform("size") // 3)
    is_scored = (rank >= n_fitted) & (rank < n_fitted + _N_SCORED)
    problem = sg.tl.temporal(cells[(rank < n_fitted) & (times >= before)].copy(), "time", rng=seed, **options)
    return _in_one_space(problem, cells[is_scored & (times == before)].copy(), cells[is_scored & (times == after)])


def perturbation(name: str, seed: int, **options: Any) -> Unseen:
    training, test = screens.split(name, screens.REPORTED[name]["as it is"], seed)
    problem = sg.tl.perturb(training, "perturbation", "control", rng=seed, **options)
    is_control = test.obs["perturbation"] == "control"
    return _in_one_space(problem, test[is_control].copy(), test[~is_control])


def _in_one_space(problem: Any, new: Any, real: Any) -> Unseen:
    problem.predict(new, n_samples=2)
    return Unseen(lambda: problem.sample(new)[:, 0], new.obs["genot_growth"].to_numpy(float), problem.transform(real))


CASES = {
    "cortex, ATAC to RNA": partial(translation, "cortex"),
    "LARRY, 50 PCs": partial(time_course, "larry_pca50"),
    "LARRY's 2-D layout": partial(time_course, "larry_spring2d"),
    "interferon": partial(perturbation, "interferon"),
}


def scores(unseen: Unseen) -> list[float]:
    """The energy distance in thousandths of the real cells' spread, and the separability in percent."""
    generated = unseen.sample()
    spread = np.sqrt(unseen.real.var(axis=0).sum())
    distance = sg.metrics.energy_distance(generated, unseen.real, x_weights=unseen.weights)
    n_cells = min(len(generated), len(unseen.real))
    rng = np.random.default_rng(0)
    # Without replacement, since a cell's copy would be its nearest neighbour.
    kept = rng.choice(len(generated), n_cells // 2, replace=False, p=unseen.weights / unseen.weights.sum())
    return [1000 * distance / spread, 100 * separability(generated[kept], rng.permutation(unseen.real)[: len(kept)])]


def _entries(runs: list[list[float]]) -> list[str]:
    return [f"{np.mean(values):.1f} ± {np.ptp(values) / 2:.1f}" for values in np.transpose(runs)]


def gain() -> None:
    rows = []
    for name, case in CASES.items():
        with_flow = []
        without = []
        for seed in SEEDS:
            unseen = case(seed)
            with_flow.append(scores(unseen))
            with mock.patch.object(Flow, "is_gaussian", True):
                without.append(scores(unseen))
        rows.append([name, *np.transpose([_entries(with_flow), _entries(without)]).ravel()])
    write_table("flow", ["", "distance", "of the Gaussian alone", "separability", "of the Gaussian alone"], rows)


def solvers() -> None:
    rows = []
    for name in ("cortex, ATAC to RNA", "LARRY, 50 PCs", "interferon"):
        entries = [
            _entries([scores(CASES[name](seed, solver=solver)) for seed in SEEDS]) for solver in ("numpy", "ott")
        ]
        rows.append([name, *np.transpose(entries).ravel()])
    write_table("solvers", ["", "distance with NumPy", "with ott-jax", "separability with NumPy", "with ott-jax"], rows)


if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore", sg.ScgenotWarning)
    for table in sys.argv[1:] or ["gain", "solvers"]:
        globals()[table]()
