"""The README's figure: unseen ATAC cells of the mouse cortex, placed among the RNA cells."""

import matplotlib.pyplot as plt

import scgenot as sg
from benchmarks.common import FIGURES, quiet
from benchmarks.translation import split

if __name__ == "__main__":
    quiet()
    atac, rna, new_atac, _ = split()
    problem = sg.tl.translate(atac, rna, label_key="cell_type")
    problem.predict(new_atac)
    figure, axes = plt.subplots(1, 2, figsize=(12, 4.6), layout="constrained")
    sg.pl.translation(new_atac, rna, color="cell_type", basis="umap", ax=axes[0])
    sg.pl.partners(problem, (new_atac.obs["genot_confidence"] - 0.5).abs().idxmin(), new_atac, basis="umap", ax=axes[1])
    axes[0].set_title("unseen ATAC cells among RNA cells, by true type")
    axes[1].set_title("what one ambiguous cell could be")
    figure.savefig(FIGURES / "cortex.png", dpi=100)
