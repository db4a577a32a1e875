"""Mapping up to a million simulated cells with 500 genes, from a file to their labels."""

import tempfile
from pathlib import Path

import scgenot as sg
from benchmarks.common import isolated, since_launch, write_table

_SIZES = (100_000, 1_000_000)
_N_GENES = 500


def simulate(folder: str, n_cells: int) -> dict[str, float]:
    slide, reference = sg.datasets.simulate_slides(n_cells, n_genes=2 * _N_GENES, n_reference=10_000)
    slide.write_h5ad(Path(folder) / "slide.h5ad")
    reference.write_h5ad(Path(folder) / "reference.h5ad")
    return {}


def map_cells(folder: str, backed: bool) -> dict[str, float]:
    slide = sg.read(Path(folder) / "slide.h5ad", backed=backed)
    sg.tl.map_cells(slide, sg.read(Path(folder) / "reference.h5ad"), label_key="cell_type")
    seconds = since_launch()
    is_right = slide.obs["genot_label"].astype(str) == slide.obs["cell_type"].astype(str)
    return {"seconds": seconds, "accuracy": is_right.mean()}


if __name__ == "__main__":
    rows = []
    for size in _SIZES:
        with tempfile.TemporaryDirectory() as scratch:
            isolated(simulate, folder=scratch, n_cells=size)
            for on_disk in (True, False):
                run = isolated(map_cells, folder=scratch, backed=on_disk)
                place = "on disk" if on_disk else "in memory"
                rows.append(
                    [f"{size:,}", place, f"{run['seconds']:.0f} s", f"{run['gib']:.1f} GiB", f"{run['accuracy']:.1%}"]
                )
    write_table("mapping_scale", ["cells", "counts", "time", "peak memory", "right labels"], rows)
