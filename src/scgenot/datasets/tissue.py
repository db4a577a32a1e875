"""Simulated slides of one tissue, and dissociated cells of the same tissue."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scgenot._validation import Seed, as_count, as_generator
from scgenot.datasets.sequencing import cell_names, gene_names, poisson_counts

_REGIONS = ("cortex", "lobes", "nucleus", "matter")
_TYPES = ("Ring neuron", "Lobe neuron", "Nucleus neuron", "Oligodendrocyte", "Astrocyte", "Microglia")
# The share of each type (columns) in each region (rows). The last two types are everywhere.
_TYPES_BY_REGION = np.array(
    [
        [0.75, 0.00, 0.00, 0.05, 0.13, 0.07],
        [0.00, 0.75, 0.00, 0.05, 0.13, 0.07],
        [0.00, 0.00, 0.75, 0.05, 0.13, 0.07],
        [0.00, 0.00, 0.00, 0.70, 0.23, 0.07],
    ]
)

# The tissue is an ellipse of these half-axes, in micrometres. Other lengths are in units of them.
_HALF_AXES = np.array([1500.0, 1100.0])
_RING_INNER_RADIUS = 0.8
_LOBE_CENTRES = np.array([[-0.42, 0.15], [0.42, 0.15]])
_LOBE_RADIUS = 0.27
# The nucleus lies off the midline, so that the tissue differs from its mirror image.
_NUCLEUS_CENTRE = np.array([0.2, -0.45])
_NUCLEUS_RADIUS = 0.24

# Latent factors. The first two also follow a cell's x and y, by this much from the centre to the edge.
_N_FACTORS = 10
_GRADIENT = 0.8
_WITHIN_TYPE_SD = 0.35

# From the latent state to counts. Each gene is detected more or less well on the slide: its platform effect.
_LOG_BASELINE_SD = 0.9
_EFFECT_SIZE = 0.8
_LOG_PLATFORM_EFFECT_SD = 0.5
_COUNTS_PER_GENE = 2.0
# Cells are sequenced in batches of this many, to bound the memory.
_BATCH_CELLS = 20_000


class Tissue(NamedTuple):
    """Slides with positions, and dissociated cells without."""

    slides: AnnData
    reference: AnnData


@dataclass(frozen=True, kw_only=True)
class _Biology:
    """What all slides and the reference have in common."""

    type_centres: np.ndarray
    loadings: np.ndarray
    log_baseline: np.ndarray

    def log_rates(self, types: np.ndarray, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The logarithm of each gene's expression, in cells of these types at these places."""
        state = self.type_centres[types] + rng.normal(0, _WITHIN_TYPE_SD, (len(types), _N_FACTORS))
        state[:, :2] += _GRADIENT * places
        return np.asarray(self.log_baseline + state @ self.loadings)


def simulate_slides(
    n_spots: int = 2000,
    *,
    n_slides: int = 1,
    n_genes: int = 200,
    n_panel: int | None = None,
    cells_per_spot: int = 1,
    n_reference: int = 1500,
    rng: Seed = 0,
) -> Tissue:
    """Simulate slides of a tissue with four regions and six cell types, and a reference of dissociated cells.

    One type lies in a ring, one in two lobes, and one in a nucleus off the midline. Each slide after the first is
    turned and shifted at random.

    Parameters
    ----------
    n_spots
        The number of cells or spots on each slide.
    n_slides
        The number of slides.
    n_genes
        The number of genes in the reference.
    n_panel
        How many of them, from the first on, are measured on the slides. By default half.
    cells_per_spot
        With 1, the slides hold single cells at random places. With more, they hold mixtures on a square grid.
    n_reference
        The number of dissociated cells.
    rng
        A seed or a generator. The same seed and `n_genes` give the same cell types, whatever the other arguments.

    Returns
    -------
    The slides' counts and the reference's. The slides have ``.obsm["spatial"]``, ``.obs["slide"]`` and ``["region"]``,
    and the truth: positions in the first slide's frame as ``.obsm["true_spatial"]``, and the number of cells of each
    type as ``.obsm["true_cells"]``. Both objects have ``.obs["cell_type"]``, which for a spot is its commonest. The
    reference also has ``.obsm["true_spatial"]``.

    Examples
    --------
    >>> import scgenot as sg
    >>> slides, reference = sg.datasets.simulate_slides(300, n_slides=2, n_genes=60)
    >>> slides.shape, reference.shape
    ((600, 30), (1500, 60))
    """
    as_count(n_spots, "n_spots")
    as_count(n_slides, "n_slides")
    as_count(n_genes, "n_genes", least=2)
    as_count(cells_per_spot, "cells_per_spot")
    as_count(n_reference, "n_reference")
    n_panel = n_genes // 2 if n_panel is None else as_count(n_panel, "n_panel")
    if n_panel > n_genes:
        raise ValueError(f"n_panel is {n_panel}, but there are only n_genes={n_genes} to choose from. Lower it.")

    generator = as_generator(rng)
    biology = _Biology(
        type_centres=generator.normal(size=(len(_TYPES), _N_FACTORS)),
        loadings=generator.normal(0, _EFFECT_SIZE / np.sqrt(_N_FACTORS), (_N_FACTORS, n_genes)),
        log_baseline=generator.normal(0, _LOG_BASELINE_SD, n_genes),
    )
    platform_effects = generator.normal(0, _LOG_PLATFORM_EFFECT_SD, n_genes)[:n_panel]

    reference_places = _random_places(n_reference, generator)
    reference = _measure(biology, reference_places, np.zeros(n_genes), 1, generator)
    del reference.obsm["true_cells"]

    place_spots = _random_places if cells_per_spot == 1 else _grid_places
    places = np.vstack([place_spots(n_spots, generator) for _ in range(n_slides)])
    slides = _measure(biology, places, platform_effects, cells_per_spot, generator)
    slides.obs_names = [f"spot{index}" for index in range(slides.n_obs)]
    codes = np.repeat(np.arange(n_slides), n_spots)
    slides.obs["slide"] = pd.Categorical.from_codes(codes, [f"slide {index + 1}" for index in range(n_slides)])
    slides.obsm["spatial"] = _turned(slides.obsm["true_spatial"], codes, generator)
    return Tissue(slides, reference)


def _random_places(n_places: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform in the unit disc."""
    radii = np.sqrt(rng.uniform(size=n_places))
    angles = rng.uniform(0, 2 * np.pi, n_places)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


def _grid_places(n_places: int, rng: np.random.Generator) -> np.ndarray:
    """The points nearest to the centre of a grid that is square on the slide, and about fills the unit disc."""
    pitch = np.sqrt(np.pi * _HALF_AXES.prod() / n_places)
    reach = int(_HALF_AXES.max() / pitch) + 2
    steps = np.arange(-reach, reach + 1)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    places = (grid + rng.uniform(size=2)) * pitch / _HALF_AXES
    central = np.argsort(np.linalg.norm(places, axis=1))[:n_places]
    return np.asarray(places[np.sort(central)])


def _regions(places: np.ndarray) -> np.ndarray:
    regions = np.full(len(places), _REGIONS.index("matter"))
    regions[np.linalg.norm(places, axis=1) > _RING_INNER_RADIUS] = _REGIONS.index("cortex")
    for centre in _LOBE_CENTRES:
        regions[np.linalg.norm(places - centre, axis=1) < _LOBE_RADIUS] = _REGIONS.index("lobes")
    regions[np.linalg.norm(places - _NUCLEUS_CENTRE, axis=1) < _NUCLEUS_RADIUS] = _REGIONS.index("nucleus")
    return regions


def _measure(
    biology: _Biology, places: np.ndarray, platform_effects: np.ndarray, cells_per_spot: int, rng: np.random.Generator
) -> AnnData:
    """The counts, at each place, of as many genes as there are `platform_effects`."""
    n_measured = len(platform_effects)
    regions = _regions(places)
    thresholds = _TYPES_BY_REGION.cumsum(axis=1)[regions, :-1]
    true_cells = np.zeros((len(places), len(_TYPES)), np.int32)

    batches = []
    for start in range(0, len(places), _BATCH_CELLS):
        rows = np.arange(start, min(start + _BATCH_CELLS, len(places)))
        counts = sparse.csr_matrix((len(rows), n_measured), dtype=np.float32)
        for _ in range(cells_per_spot):
            types = (rng.uniform(size=(len(rows), 1)) > thresholds[rows]).sum(axis=1)
            true_cells[rows, types] += 1
            log_rates = biology.log_rates(types, places[rows], rng)[:, :n_measured] + platform_effects
            counts += poisson_counts(log_rates, _COUNTS_PER_GENE * n_measured, rng)
        batches.append(counts)

    obs = pd.DataFrame(index=cell_names(len(places)))
    obs["cell_type"] = pd.Categorical.from_codes(true_cells.argmax(axis=1), _TYPES)
    obs["region"] = pd.Categorical.from_codes(regions, _REGIONS)
    adata = AnnData(sparse.vstack(batches, format="csr"), obs=obs, var=pd.DataFrame(index=gene_names(n_measured)))
    adata.obsm["true_spatial"] = places * _HALF_AXES
    adata.obsm["true_cells"] = pd.DataFrame(true_cells, index=obs.index, columns=_TYPES)
    return adata


def _turned(positions: np.ndarray, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The positions, with each slide after the first turned and shifted at random."""
    moved = positions.copy()
    for code in range(1, codes.max() + 1):
        angle = rng.uniform(0, 2 * np.pi)
        rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        shift = rng.normal(size=2) * _HALF_AXES
        moved[codes == code] = positions[codes == code] @ rotation + shift
    return moved
