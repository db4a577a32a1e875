"""``scgenot demo``: a translation whose right answer is known."""

from argparse import Namespace
from pathlib import Path

from matplotlib.figure import Figure

from scgenot import datasets, pl, tl
from scgenot._atomic import atomic, check_output
from scgenot._checks import as_count
from scgenot.io.hdf5 import write_h5ad


def demo(arguments: Namespace) -> None:
    """Simulate, translate unpaired, score on cells that the fit never saw, and write them with a figure."""
    n_cells, folder = as_count(arguments.n_cells, "--n-cells", least=200), Path(arguments.output)
    folder.mkdir(parents=True, exist_ok=True)
    data, picture = (check_output(folder / f"demo.{kind}", overwrite=arguments.overwrite) for kind in ("h5ad", "png"))
    atac, rna, genes = datasets.simulate_multiome(n_cells, rng=arguments.rng)
    atac, rna, new_atac, new_rna = datasets.unpaired_split(atac, rna, n_cells // 5, rng=arguments.rng)
    print(f"Simulated ATAC counts of {atac.n_obs:,} cells, and RNA counts of {rna.n_obs:,} other cells.", flush=True)
    problem = tl.translate(atac, rna, genes=genes, label_key="cell_type", rng=arguments.rng)
    problem.predict(new_atac, rng=arguments.rng)
    problem.foscttm(new_atac, new_rna)
    scores = problem.evaluate(new_atac, new_rna, rng=arguments.rng)
    print(
        f"\n{problem}\n\nOn {new_atac.n_obs:,} cells that the fit never saw (FOSCTTM: 0 is perfect, 0.5 is chance):\n"
    )
    print(f"{'':28}FOSCTTM  label accuracy")
    for method, row in scores.iterrows():
        print(f"  {method:<26}{row['foscttm']:7.3f}  {row['label_accuracy']:14.3f}")

    figure = Figure(figsize=(12, 4.6), layout="constrained")
    for ax, color in zip(figure.subplots(1, 2), ("cell_type", "genot_uncertainty"), strict=True):
        pl.translation(new_atac, rna, color=color, ax=ax)
    write_h5ad(new_atac, data)
    with atomic(picture) as stream:
        figure.savefig(stream, format="png", dpi=130)
    print(f"\nWrote {data} and {picture}")
