"""Where the time of each tool goes, and how long each stage's arithmetic would take at the machine's matrix rate."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

import scgenot as sg
from benchmarks.common import data, isolated, since_launch, write_table

#: The functions in which each stage's time is spent. A call within another counts for its own stage only.
STAGES = {
    "imports": ["_imports.load"],
    "reading and preprocessing": [],
    "shared space and masses": [
        "problems.translation.shared_input.find_shared",
        "problems.translation.alignment.align",
        "marginals.lineage_graph.LineageGraph.fit",
        "problems.temporal.steps.build_steps",
        "problems.perturbation.transport.subproblems.build_subproblems",
    ],
    "verdict and checks": [
        "problems.translation.agreement.measure",
        "problems.translation.calibration.calibrated",
        "problems.translation.verdict.check_result",
        "problems.temporal.verdict.check_snapshots",
        "problems.perturbation.verdict.check_samples",
        "problems.perturbation.verdict.check_types",
        "core.validation.settle_ode_steps",
        "core.validation.target_match",
    ],
    "plans": ["core.ot.pairs.couple"],
    "training": ["core.flow.fitting.Fitter.fit_flow", "core.flow.fitting.Fitter.fit_reweighting"],
    "prediction": [
        "problems.translation.problem.TranslationProblem.predict",
        "problems.temporal.problem.TemporalProblem.predict",
        "problems.perturbation.problem.PerturbationProblem.predict",
    ],
}
TOOLS: dict[str, Callable[[], object]] = {
    "cortex": lambda: sg.tl.translate(
        *sg.datasets.unpaired_split(*sg.datasets.cortex(), 2000)[:2], label_key="cell_type"
    ),
    "LARRY": lambda: sg.tl.temporal(sg.read(data("temporal/larry_pca50.h5ad")), "time"),
    "interferon": lambda: sg.tl.perturb(sg.read(data("perturbation/kang2018_ifnb.h5ad")), "perturbation", "control"),
}


def _network_work(result: Any, name: str, spec: Any, *arguments: Any) -> float:
    weights = sum(np.prod(shape) for _, shape in spec.shapes)
    if name == "train_steps":
        return 6 * weights * arguments[1][0].shape[1] * int(arguments[2])
    n_evaluations = int(arguments[1]) if name == "sample" else 1
    return 2 * weights * len(arguments[-1]) * n_evaluations


#: The floating-point operations of the products that cannot be avoided, from a call's result and arguments.
WORK: dict[str, Callable[..., float]] = {
    "core.compiled.run": _network_work,
    "core.ot.sinkhorn.solve": lambda plan, cost, *_: 4 * cost.size * plan.iterations,
    "core.ot.costs.sq_euclidean": lambda cost, x, *_: 2 * cost.size * x.shape[1],
    "core.neighbors.closest": lambda _, queries, points: 2 * len(queries) * points.size,
    "core.neighbors.nearest": lambda _, queries, points, *k: 2 * len(queries) * points.size,
    "pp.svd.principal_axes": lambda _, values, k, *mean: 4 * values.nnz * k,
}


def _wrap(path: str, wrapper: Callable[..., Any]) -> None:
    """Send every call of a function through `wrapper`."""
    *parts, name = f"scgenot.{path}".split(".")
    kind = parts.pop() if parts[-1][0].isupper() else None
    owner = getattr(import_module(".".join(parts)), kind) if kind else import_module(".".join(parts))
    function = getattr(owner, name)

    def wrapped(*arguments: Any, **options: Any) -> Any:
        return wrapper(lambda: function(*arguments, **options), *arguments)

    for holder in [owner, *(module for key, module in sys.modules.items() if key.startswith("scgenot."))]:
        if holder is owner or vars(holder).get(name) is function:
            setattr(holder, name, wrapped)


def profile(tool: str) -> dict[str, Any]:
    sg.tl, sg.datasets  # noqa: B018
    seconds = Counter(imports=since_launch())
    work = Counter()
    stack = ["reading and preprocessing"]

    def timed(stage: str) -> Callable[..., Any]:
        def wrapper(call: Callable[[], Any], *_: Any) -> Any:
            # The other threads work for the main thread's stage.
            if threading.current_thread() is not threading.main_thread():
                return call()
            stack.append(stage)
            started = time.perf_counter()
            result = call()
            spent = time.perf_counter() - started
            seconds[stack.pop()] += spent
            seconds[stack[-1]] -= spent
            return result

        return wrapper

    def counted(count: Callable[..., float]) -> Callable[..., Any]:
        def wrapper(call: Callable[[], Any], *arguments: Any) -> Any:
            result = call()
            work[stack[-1]] += float(count(result, *arguments))
            return result

        return wrapper

    for path, count in WORK.items():
        _wrap(path, counted(count))
    for stage, path in ((stage, path) for stage, paths in STAGES.items() for path in paths):
        _wrap(path, timed(stage))
    started = time.perf_counter()
    TOOLS[tool]()
    seconds[stack[0]] += time.perf_counter() - started
    return {"seconds": seconds, "work": work}


def table(rate: float) -> None:
    def entry(seconds: float, work: float) -> str:
        return f"{seconds:.1f} ({work / rate:.2f})"

    runs = [isolated(profile, tool=tool) for tool in TOOLS]
    rows = []
    for stage in STAGES:
        entries = [entry(run["seconds"].get(stage, 0), run["work"].get(stage, 0)) for run in runs]
        rows.append([stage, *entries])
    totals = [entry(sum(run["seconds"].values()), sum(run["work"].values())) for run in runs]
    rows.append(["all", *totals])
    write_table("stages", ["seconds (least)", *TOOLS], rows)
