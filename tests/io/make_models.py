"""Writes the model files of the current format version, with their inputs and predictions. Never rewrite older ones."""

import sys
from pathlib import Path

import numpy as np

import scgenot as sg
from scgenot.io.archive import FORMAT_VERSION

TREATMENT = {"translation": {}, "temporal": {"source": 0}, "perturbation": {"perturbation": "drug 2", "dose": 3}}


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
    for kind, problem, cells in problems():
        name = f"v{FORMAT_VERSION}-{kind}-python{sys.version_info.major}{sys.version_info.minor}"
        problem.save(folder / f"{name}.h5")
        samples = problem.sample(cells, n_samples=2, **TREATMENT[kind])
        np.savez_compressed(
            folder / f"{name}.npz",
            counts=cells.X.toarray(),
            features=cells.var_names.to_numpy(dtype=str),
            samples=samples,
        )
