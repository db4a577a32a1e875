"""Writes the model files of the current format version, with their inputs and predictions. Never rewrite older ones."""

import sys
from pathlib import Path

import numpy as np

import scgenot as sg
from scgenot.io.archive import FORMAT_VERSION

TREATMENT = {"translation": {}, "temporal": {"source": 0}, "perturbation": {"perturbation": "drug 2", "dose": 3}}
# Slides came with format version 3. Their models are of single cells, of spots, and of an alignment.
SPATIAL = ("cells", "spots", "alignment")


def spatial_problems():
    small = {"label_key": "cell_type", "n_comps": 4, "width": 8, "n_steps": 100}
    for kind, cells_per_spot in (("cells", 1), ("spots", 8)):
        slide, reference = sg.datasets.simulate_slides(200, n_genes=40, cells_per_spot=cells_per_spot, n_reference=200)
        yield kind, sg.tl.map_cells(slide.copy(), reference, resolution=kind, **small), slide
    slides, _ = sg.datasets.simulate_slides(200, n_slides=2, n_genes=60)
    yield "alignment", sg.tl.align(slides.copy(), "slide", **small), slides[200:].copy()


def spatial_results(problem, slide):
    """All that a model gives without its training cells."""
    problem.predict(slide)
    results = {"probabilities": slide.obsm["genot_probabilities"].to_numpy()}
    if "spatial_genot" in slide.obsm:
        return results | {"positions": slide.obsm["spatial_genot"]}
    spread = problem.locate(slide).table["spread"].to_numpy()
    return results | {"imputed": problem.impute(slide).X, "spread": spread}


def write_spatial(folder, suffix):
    for kind, problem, slide in spatial_problems():
        name = f"v{FORMAT_VERSION}-{kind}-{suffix}"
        problem.save(folder / f"{name}.h5")
        inputs = {
            "counts": slide.X.toarray(),
            "spatial": slide.obsm["spatial"],
            "slide": slide.obs["slide"].to_numpy(str),
        }
        np.savez_compressed(folder / f"{name}.npz", **inputs, **spatial_results(problem, slide))


def problems():
    atac, rna, genes = sg.datasets.simulate_multiome(400, n_genes=60)
    screen = sg.datasets.simulate_screen(600, n_drugs=3, doses=(1, 10), n_genes=30)
    course = sg.datasets.simulate_time_course(360, times=(0, 2, 5), n_genes=30)
    small = {"label_key": "cell_type", "n_comps": 4, "width": 8, "n_steps": 100}
    vae = {"target_rep": "vae", "vae_epochs": 30} if "--vae" in sys.argv else {}
    yield "translation", sg.tl.translate(atac[:200].copy(), rna[200:].copy(), genes=genes, **small, **vae), atac[:20]
    yield "temporal", sg.tl.temporal(course.copy(), "day", **small), course[:20]
    descriptors = screen.uns["descriptors"]
    yield (
        "perturbation",
        sg.tl.perturb(screen.copy(), "drug", "DMSO", dose_key="dose", descriptors=descriptors, **small),
        screen[:20],
    )


if __name__ == "__main__":
    folder = Path(__file__).parent / "models"
    python = f"python{sys.version_info.major}{sys.version_info.minor}"
    write_spatial(folder / "spatial", python)
    for kind, problem, cells in problems():
        name = f"v{FORMAT_VERSION}-{kind}-{python}"
        problem.save(folder / f"{name}.h5")
        samples = problem.sample(cells, n_samples=2, **TREATMENT[kind])
        np.savez_compressed(
            folder / f"{name}.npz",
            counts=cells.X.toarray(),
            features=cells.var_names.to_numpy(dtype=str),
            samples=samples,
        )
