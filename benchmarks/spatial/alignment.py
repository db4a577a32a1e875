"""Aligning slides, beside PASTE and moscot: ``python -m benchmarks.spatial.alignment [table ...]``.

The tables are heart, embryos, truth and verdicts. The table of scale is made only if it is named.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import combinations, pairwise

import numpy as np
from anndata import AnnData
from scipy.spatial import KDTree

import scgenot as sg
from benchmarks.common import Stopwatch, isolated, quiet, write_table
from benchmarks.spatial import alignment_cases as cases
from benchmarks.spatial.cases import dense, read
from scgenot.checks.verdict import Evidence
from scgenot.problems.alignment.verdict import judge

_HEART_SLIDES = 6
_N_CUTS = 3
# The peers' solvers are cubic in the cells, so all methods get this many of each embryo.
_EMBRYO_CELLS = 1500
_N_PARTNERS = 30
_N_SEEDS = 2
_MIN_SHARED_GENES = 10
_SCALE_SPOTS = (20_000, 200_000)
_SCALE_GENES = 500


def prepared(pair: AnnData, **options: object) -> sg.AlignmentProblem:
    """The poses, without the flow that gives partners."""
    return sg.AlignmentProblem(pair).prepare("slide", **options)


def moved_by(problem: sg.AlignmentProblem, pair: AnnData) -> np.ndarray:
    return problem.move(pair.obsm["spatial"][cases.is_moving(pair)], "moving")


def heart_pairs() -> Iterator[tuple[str, AnnData]]:
    """Each of the first six slides against the one before it, under each change."""
    slides = cases.slides_of("heart")[:_HEART_SLIDES]
    rng = np.random.default_rng(0)
    for change in cases.CHANGES:
        for _ in range(_N_CUTS if change.startswith("cut") else 1):
            for fixed, moving in pairwise(slides):
                yield change, cases.pair_of(fixed, moving, change, rng)


def as_given(pair: AnnData) -> np.ndarray:
    """The moving slide in its orientation before the change, with the fixed one's centre and spread."""
    moving = pair.obsm["given"][cases.is_moving(pair)]
    fixed = pair.obsm["given"][~cases.is_moving(pair)]
    scale = np.sqrt(fixed.var(axis=0).sum() / moving.var(axis=0).sum())
    return fixed.mean(axis=0) + scale * (moving - moving.mean(axis=0))


def projected(pair: AnnData, plan: np.ndarray) -> np.ndarray:
    """Each spot at the mean position of its partners: moscot's warp, taken from its plan."""
    return plan / plan.sum(axis=1, keepdims=True) @ pair.obsm["spatial"][~cases.is_moving(pair)]


def heart() -> None:
    changes, pairs = zip(*heart_pairs(), strict=True)
    paste = list(cases.peer_answers("paste", "heart", list(pairs)))
    moscot = list(cases.peer_answers("moscot_alignment", "heart", list(pairs)))
    positions = {
        "scgenot": [moved_by(prepared(pair), pair) for pair in pairs],
        "PASTE": [answer["rigid"] for answer in paste],
        "moscot, affine": [answer["rigid"] for answer in moscot],
        "moscot, warp": [projected(pair, answer["plan"]) for pair, answer in zip(pairs, moscot, strict=True)],
        "told the orientation; centred and scaled": [as_given(pair) for pair in pairs],
    }
    rows = []
    for method, moved in positions.items():
        shares = np.array([cases.landing_share(*both, "region") for both in zip(pairs, moved, strict=True)])
        by_change = [shares[np.array(changes) == change] for change in cases.CHANGES]
        rows.append([method, *(f"{share.mean():.2f} ({share.min():.2f})" for share in by_change)])
    write_table("alignment_heart", ["method", *cases.CHANGES], rows)


def embryo_pairs() -> list[AnnData]:
    rng = np.random.default_rng(0)
    slides = [slide[np.sort(rng.permutation(slide.n_obs)[:_EMBRYO_CELLS])] for slide in cases.slides_of("embryos")]
    return [cases.pair_of(fixed, moving, "turned", rng) for fixed, moving in pairwise(slides)]


def plan_scores(pair: AnnData, plan: np.ndarray, moved: np.ndarray) -> list[float]:
    """The share of partners of a cell's own type, their spread in radii, and the share that lands on its type."""
    moving = cases.is_moving(pair)
    types = pair.obs["cell_type"].to_numpy(str)
    targets = pair.obsm["spatial"][~moving]
    plan = plan / plan.sum(axis=1, keepdims=True)
    agreement = np.sum(plan * (types[moving, None] == types[None, ~moving]), axis=1).mean()
    variance = np.mean(plan @ np.sum(targets**2, axis=1) - np.sum((plan @ targets) ** 2, axis=1))
    spread = np.sqrt(max(variance, 0) / targets.var(axis=0).sum())
    return [agreement, spread, cases.landing_share(pair, moved, "cell_type")]


def sampled_plan(problem: sg.AlignmentProblem, pair: AnnData) -> np.ndarray:
    """How often each real cell of the fixed slide is the nearest to a drawn partner. No label is used."""
    moving = cases.is_moving(pair)
    space = problem._state.space
    targets = space.join(problem.transform(pair[~moving]), pair.obsm["spatial"][~moving])
    expression = np.vstack(problem.sample(pair[moving], _N_PARTNERS))
    positions = np.vstack(problem.sample(pair[moving], _N_PARTNERS, space="position"))
    _, nearest = KDTree(targets).query(space.join(expression, positions))
    return np.array([np.bincount(row, minlength=len(targets)) for row in nearest.reshape(-1, _N_PARTNERS)], float)


def embryos() -> None:
    pairs = embryo_pairs()
    scores: dict[str, list[list[float]]] = {"scgenot": [], "PASTE": [], "moscot": []}
    paste = cases.peer_answers("paste", "embryos", pairs)
    moscot = cases.peer_answers("moscot_alignment", "embryos", pairs)
    for pair, by_paste, by_moscot in zip(pairs, paste, moscot, strict=True):
        problem = sg.tl.align(pair, "slide", label_key="cell_type")
        moving = pair.obs[cases.is_moving(pair)]
        accuracy = np.mean(moving["genot_label"].astype(str) == moving["cell_type"].astype(str))
        print(problem, f"labels: {accuracy:.2f} right at confidence {moving['genot_confidence'].mean():.2f}", sep="\n")
        scores["scgenot"].append(plan_scores(pair, sampled_plan(problem, pair), moved_by(problem, pair)))
        scores["PASTE"].append(plan_scores(pair, by_paste["plan"], by_paste["rigid"]))
        scores["moscot"].append(plan_scores(pair, by_moscot["plan"], projected(pair, by_moscot["plan"])))
    rows = [
        [method, *(", ".join(f"{value:.2f}" for value in column) for column in np.transpose(values))]
        for method, values in scores.items()
    ]
    header = ["method", "partners of the cell's type", "spread of partners, in radii", "lands on its type"]
    write_table("alignment_embryos", header, rows)


def known_pairs(tissue: str, change: str, seed: int) -> AnnData:
    """A pair whose ``.obsm["given"]`` is the truth."""
    rng = np.random.default_rng(seed)
    if tissue == "simulated cells":
        return cases.halves(sg.datasets.simulate_slides(2000, rng=seed + 10).slides, change, rng)
    if tissue == "osmFISH cortex":
        return cases.halves(read("cortex/osmfish"), change, rng)
    if tissue == "breast spots":
        return cases.halves(cases.slides_of("breast")[seed], change, rng)
    return cases.halves(cases.slides_of("embryos")[seed], change, rng)


def truth() -> None:
    rows = []
    for tissue in ("simulated cells", "osmFISH cortex", "embryo", "breast spots"):
        for change in ("rescaled", "cut to 70%", "bent"):
            errors = []
            uncertainties = []
            n_warped = 0
            for seed in range(_N_SEEDS):
                pair = known_pairs(tissue, change, seed)
                moving = cases.is_moving(pair)
                problem = prepared(pair)
                radius = np.sqrt(pair.obsm["given"].var(axis=0).sum())
                errors.append(np.linalg.norm(moved_by(problem, pair) - pair.obsm["given"][moving], axis=1) / radius)
                uncertainties.append(problem._state.stack.uncertainty(pair.obsm["spatial"][moving], "moving") / radius)
                n_warped += problem.poses()["warped"].sum()
            error = np.concatenate(errors)
            uncertainty = np.concatenate(uncertainties)
            sizes = [f"{np.sqrt(np.mean(values**2)):.3f}" for values in (error, uncertainty)]
            rows.append(
                [tissue, change, *sizes, f"{np.mean(error < 2 * uncertainty):.2f}", f"{n_warped} of {_N_SEEDS}"]
            )
            print(rows[-1], flush=True)
    header = ["halves of", "change", "error", "uncertainty", "within twice the uncertainty", "warped"]
    write_table("alignment_truth", header, rows)


def verdict_cases() -> Iterator[tuple[str, AnnData, AnnData]]:
    sections = {name: cases.slides_of(name) for name in ("heart", "breast", "embryos")}
    for name, slides in sections.items():
        for fixed, moving in pairwise(slides):
            yield f"{name}: neighbouring slides", fixed, moving

    hypothalamus = read("hypothalamus/merfish")
    tissues = {
        "breast": sections["breast"][0].copy(),
        "pancreas": read("pdac/st"),
        "hippocampus": read("hippocampus/visium"),
        "embryo": sections["embryos"][0].copy(),
        "cortex": read("cortex/osmfish"),
        "hypothalamus": hypothalamus[hypothalamus.obs["slide"] == hypothalamus.obs["slide"].iloc[0]].copy(),
    }
    for slide in tissues.values():
        slide.var_names = slide.var_names.str.upper()
        slide.var_names_make_unique()
        # Slides that are normalised in different ways would be refused for that alone.
        values = dense(slide)
        slide.X = values if np.array_equal(values, values.round()) else np.expm1(values).round()
    for fixed, moving in combinations(tissues.values(), 2):
        if len(fixed.var_names.intersection(moving.var_names)) >= _MIN_SHARED_GENES:
            yield "another tissue", fixed, moving

    rng = np.random.default_rng(0)
    for slides in sections.values():
        for fixed, moving in pairwise(slides[:3]):
            shuffled = moving.copy()
            shuffled.obsm["spatial"] = rng.permutation(shuffled.obsm["spatial"])
            yield "spots shuffled over the slide", fixed, shuffled


def verdicts() -> None:
    words: dict[str, Counter] = {}
    correlations: dict[str, list[float]] = {}
    rng = np.random.default_rng(0)
    for name, fixed, moving in verdict_cases():
        stack = prepared(cases.pair_of(fixed, moving, "turned", rng))._state.stack
        # Only the checks of the poses count here, so that no other fault of a pair can make it untrusted.
        verdict = judge(stack, Evidence())
        print(name, fixed.shape, moving.shape, verdict.scores, verdict.word, flush=True)
        words.setdefault(name, Counter())[verdict.word] += 1
        correlations.setdefault(name, []).append(verdict.scores["held_out_correlation"])
    kinds = ["trusted", "unchecked", "untrusted"]
    rows = []
    for name, counts in words.items():
        span = f"{min(correlations[name]):.2f} to {max(correlations[name]):.2f}"
        rows.append([name, *(counts[kind] for kind in kinds), span])
    write_table("alignment_verdicts", ["pairs", *kinds, "held-out correlation"], rows)


def timed(n_spots: int) -> dict[str, object]:
    """Align two simulated slides, in a process of its own. The simulation counts in the memory, and not in the time."""
    slides = sg.datasets.simulate_slides(n_spots, n_slides=2, n_genes=_SCALE_GENES, n_panel=_SCALE_GENES).slides
    stopwatch = Stopwatch()
    problem = sg.tl.align(slides, "slide")
    seconds = stopwatch()
    errors = np.linalg.norm(slides.obsm["spatial_genot"] - slides.obsm["true_spatial"], axis=1)[n_spots:]
    return {"seconds": seconds, "error": errors.mean(), "verdict": problem.diagnostics["verdict"]}


def scale() -> None:
    rows = []
    for n_spots in _SCALE_SPOTS:
        run = isolated(timed, n_spots=n_spots)
        rows.append(
            [f"{n_spots:,}", f"{run['seconds']:.0f}", f"{run['gib']:.1f}", f"{run['error']:.1f}", run["verdict"]]
        )
    write_table("alignment_scale", ["cells on each slide", "seconds", "GiB", "mean error, µm", "verdict"], rows)


if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore", sg.ScgenotWarning)
    tables = {table.__name__: table for table in (heart, embryos, truth, verdicts, scale)}
    for chosen in sys.argv[1:] or ["heart", "embryos", "truth", "verdicts"]:
        tables[chosen]()
