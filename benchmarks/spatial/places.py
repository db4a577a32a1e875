"""How well ``locate`` places cells whose places are known: ``python -m benchmarks.spatial.places``."""

import warnings
from collections.abc import Iterator

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.spatial.distance import pdist

import scgenot as sg
from benchmarks.common import quiet, write_table
from benchmarks.spatial.cases import broad_classes, dense, normalised, read
from scgenot.core.neighbors import nearest
from scgenot.problems.mapping.places.result import Places

SEEDS = (0, 1, 2)
N_NEIGHBOURS = 50
LEVEL = 0.9
_N_COMPONENTS = 30
# The other platform keeps this share of the counts, and each gene's efficiency varies by this much in logarithms.
_KEPT_COUNTS = 0.3
_PLATFORM_EFFECT_SD = 0.7
# Model-labelled: the layers of the excitatory types, by the beginnings of their labels in either data set.
_LAYERS = {
    "L2/3": ("L2/3", "Pyramidal L2-3"),
    "L4 and L5": ("L5", "pyramidal L4", "Pyramidal L5", "Pyramidal L3-4"),
    "L6": ("L6", "Pyramidal L6"),
}


def tissue(name: str) -> AnnData:
    """The cells of a file, each once, with a column of slides."""
    cells = read(name)
    if "slide" not in cells.obs:
        cells.obs["slide"] = "slide"
    return cells[~pd.DataFrame(cells.obsm["spatial"]).duplicated().to_numpy()].copy()


def thirds(cells: AnnData, seed: int) -> list[AnnData]:
    """A slide, a reference without positions, and held-out cells."""
    order = np.random.default_rng(seed).permutation(cells.n_obs)
    parts = [cells[np.sort(rows)].copy() for rows in np.array_split(order, 3)]
    del parts[1].obsm["spatial"]
    return parts


def on_another_platform(cells: AnnData, seed: int) -> AnnData:
    """The cells with fewer counts, and with an effect for each gene that depends on the seed alone."""
    rng = np.random.default_rng(seed)
    values = dense(cells)
    if not np.array_equal(values, values.round()):
        values = np.expm1(values)
    effects = np.exp(rng.normal(0, _PLATFORM_EFFECT_SD, cells.n_vars))
    measured = cells.copy()
    measured.X = rng.poisson(_KEPT_COUNTS * effects * values).astype(np.float32)
    return measured


def nearest_in_expression(slide: AnnData, reference: AnnData, cells: AnnData, *, across: bool) -> np.ndarray:
    """Each cell's nearest slide cells in a PCA. `across` platforms, each side's genes are standardised first."""
    on_slide = normalised(slide)
    if across:
        genes = slide.var_names.intersection(reference.var_names)
        pooled = normalised(ad.concat([reference, cells], index_unique="-"))[genes]
        queries = ((pooled - pooled.mean()) / pooled.std()).fillna(0).to_numpy()[reference.n_obs :]
        points = ((on_slide - on_slide.mean()) / on_slide.std())[genes].fillna(0).to_numpy()
    else:
        points, queries = np.split(normalised(ad.concat([slide, cells], index_unique="-")).to_numpy(), [slide.n_obs])
    axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][:_N_COMPONENTS].T
    return nearest(queries @ axes, points @ axes, N_NEIGHBOURS)[0]


def energy_score(samples: np.ndarray, slides: np.ndarray, truth: AnnData) -> float:
    """The mean of E|X - x| - E|X - X'| / 2, without bias. Two slides lie twice the usual distance on one apart."""
    positions = np.asarray(truth.obsm["spatial"])
    true_slides = truth.obs["slide"].to_numpy(str)
    has_company = pd.Series(true_slides).duplicated(keep=False).to_numpy()
    between_slides = 2 * np.median(pdist(positions[true_slides == true_slides[has_company][0]]))

    def distances(other: np.ndarray, other_slides: np.ndarray) -> np.ndarray:
        return np.where(slides == other_slides, np.linalg.norm(samples - other, axis=2), between_slides)

    to_truth = distances(positions[:, None], true_slides[:, None]).mean()
    shifts = range(1, samples.shape[1])
    apart = [distances(np.roll(samples, shift, axis=1), np.roll(slides, shift, axis=1)).mean() for shift in shifts]
    return float(to_truth - np.mean(apart) / 2)


def _score_of_rows(slide: AnnData, rows: np.ndarray, truth: AnnData) -> float:
    return energy_score(np.asarray(slide.obsm["spatial"])[rows], slide.obs["slide"].to_numpy(str)[rows], truth)


def _score_of_anywhere(slide: AnnData, truth: AnnData) -> float:
    rows = np.random.default_rng(0).integers(slide.n_obs, size=(truth.n_obs, N_NEIGHBOURS))
    return _score_of_rows(slide, rows, truth)


def _locate(slide: AnnData, reference: AnnData, cells: AnnData, seed: int) -> Places:
    problem = sg.MappingProblem(slide, reference).prepare(slide_key="slide", resolution="cells").solve(rng=seed)
    return problem.locate(cells, n_samples=N_NEIGHBOURS, rng=seed)


def score_cells(slide: AnnData, reference: AnnData, held_out: AnnData, seed: int, *, across: bool) -> list[float]:
    """The energy scores of ``locate``, of nearest neighbours and of anywhere, and the coverage of the regions."""
    places = _locate(slide, reference, held_out, seed)
    neighbours = nearest_in_expression(slide, reference, held_out, across=across)
    return [
        energy_score(places.samples, places.sample_slides, held_out),
        _score_of_rows(slide, neighbours, held_out),
        _score_of_anywhere(slide, held_out),
        places.contains(held_out.obsm["spatial"], LEVEL, slides=held_out.obs["slide"]).mean(),
    ]


def score_types(slide: AnnData, reference: AnnData, held_out: AnnData, seed: int, tissue_name: str) -> list[float]:
    """The same for a real reference, whose places are unknown: a held-out cell against its class's pooled places."""
    rng = np.random.default_rng(seed)
    places = _locate(slide, reference, reference, seed)
    neighbours = nearest_in_expression(slide, reference, reference, across=True)
    classes = _classes(reference, tissue_name)
    true_classes = _classes(held_out, tissue_name)
    scores = []
    for name in sorted(set(classes) & set(true_classes) - {""}):
        truth = held_out[true_classes == name]
        shape = (truth.n_obs, N_NEIGHBOURS)
        drawn = (rng.choice(np.flatnonzero(classes == name), shape), rng.integers(N_NEIGHBOURS, size=shape))
        scores.append(
            [
                energy_score(places.samples[drawn], places.sample_slides[drawn], truth),
                _score_of_rows(slide, neighbours[drawn], truth),
                _score_of_anywhere(slide, truth),
                _coverage(places.probabilities(classes == name), truth),
            ]
        )
    return np.mean(scores, axis=0).tolist()


def _classes(cells: AnnData, tissue_name: str) -> np.ndarray:
    labels = cells.obs["cell_type"].astype(str)
    if tissue_name == "hypothalamus":
        return broad_classes(labels, tissue_name)
    return np.select([labels.str.startswith(beginnings) for beginnings in _LAYERS.values()], list(_LAYERS), "")


def _coverage(table: pd.DataFrame, truth: AnnData) -> float:
    """The share of the true cells whose nearest place lies in the region of a table of probabilities."""
    table = table.sort_values("probability", ascending=False)
    table["inside"] = table["probability"].cumsum() <= LEVEL
    is_inside = []
    for name, spots in table.groupby("slide", observed=True):
        positions = truth.obsm["spatial"][(truth.obs["slide"] == name).to_numpy()]
        rows, _ = nearest(np.asarray(positions, float), spots[["x", "y"]].to_numpy())
        is_inside.extend(spots["inside"].to_numpy()[rows[:, 0]])
    return float(np.mean(is_inside))


def measure(seed: int) -> Iterator[tuple[str, str, list[float]]]:
    """Each setting and tissue, with its scores."""
    merfish = tissue("hypothalamus/merfish")
    tissues = {
        f"MERFISH, slide {name}": merfish[merfish.obs["slide"] == name] for name in np.unique(merfish.obs["slide"])
    }
    whole = {
        "MERFISH, three slides": merfish,
        "osmFISH": tissue("cortex/osmfish"),
        "three embryos": tissue("sections/embryos"),
    }
    for name, cells in (tissues | whole).items():
        yield "a third of the slide", name, score_cells(*thirds(cells, seed), seed, across=False)

    for name, cells in whole.items():
        slide, *others = thirds(cells, seed)
        reference, held_out = [on_another_platform(part, seed) for part in others]
        yield "a third, on another platform", name, score_cells(slide, reference, held_out, seed, across=True)
    slide, cells = sg.datasets.simulate_slides(n_reference=2500, rng=seed)
    cells.obsm["spatial"] = cells.obsm["true_spatial"]
    cells.obs["slide"] = "slide 1"
    yield "simulated", "simulation", score_cells(slide, cells[:1500].copy(), cells[1500:].copy(), seed, across=True)

    for name, file in [("MERFISH, three slides", "hypothalamus/reference"), ("osmFISH", "cortex/motor")]:
        slide, _, held_out = thirds(whole[name], seed)
        reference = read(file)
        yield "real; the slide's cells are located", name, score_cells(slide, reference, held_out, seed, across=False)
        yield "real; its classes are located", name, score_types(slide, reference, held_out, seed, file.split("/")[0])


def main() -> None:
    """Write the means over the seeds."""
    quiet()
    warnings.simplefilter("ignore")
    results = {}
    for seed in SEEDS:
        for setting, name, scores in measure(seed):
            print(seed, setting, name, np.round(scores, 3), flush=True)
            results.setdefault((setting, name), []).append(scores)

    rows = []
    for (setting, name), scores in results.items():
        located, neighbours, anywhere, coverage = np.transpose(scores)
        energies = [
            f"{values.mean():,.{0 if anywhere.mean() > 100 else 3}f}" for values in (located, neighbours, anywhere)
        ]
        wins = f"{(located < neighbours).sum()} of {len(SEEDS)}"
        rows.append([setting, name, *energies, wins, f"{coverage.min():.2f} to {coverage.max():.2f}"])
    header = ["reference", "tissue", "`locate`", "50 neighbours", "anywhere", "seeds won", "held by 90% regions"]
    write_table("spatial_places", header, rows)


if __name__ == "__main__":
    main()
