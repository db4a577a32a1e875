"""The README's figure: unseen ATAC cells of the mouse cortex, placed among the RNA cells."""

import matplotlib.pyplot as plt
from sklearn.manifold import TSNE

import scgenot as sg
from benchmarks.common import FIGURES, quiet
from benchmarks.translation import split

if __name__ == "__main__":
    quiet()
    atac, rna, new_atac, _ = split()
    problem = sg.tl.translate(atac, rna, label_key="cell_type")
    problem.predict(new_atac)
    rna.obsm["X_tsne"] = TSNE(random_state=0).fit_transform(rna.obsm["X_genot"])
    problem.transfer("X_tsne", new_atac)
    figure, axes = plt.subplots(1, 2, figsize=(12, 4.6), layout="constrained")
    sg.pl.translation(new_atac, rna, color="cell_type", basis="X_tsne", ax=axes[0]).set_title(
        "ATAC cells among RNA cells, by true type"
    )
    sg.pl.translation(new_atac, rna, color="genot_confidence", basis="X_tsne", ax=axes[1]).set_title(
        "confidence of the predicted label"
    )
    figure.savefig(FIGURES / "cortex.png", dpi=100)
