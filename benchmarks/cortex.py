"""ATAC to RNA on the SNARE-seq mouse cortex: unpaired, from counts, scored on 2,000 cells that the fit never saw."""

from typing import Any

import scgenot as sg
from benchmarks.common import Stopwatch, data, isolated, write_table


def split(seed: int = 0) -> tuple[Any, ...]:
    atac, rna = (sg.read(data(f"translation/snare_cortex/{name}.h5ad")) for name in ("atac", "rna"))
    atac.var = atac.var[[]]  # The file's own map from peaks to genes is not for use.
    return sg.datasets.unpaired_split(atac, rna, 2000, rng=seed)


def fit(atac: Any, rna: Any, **options: Any) -> Any:
    return sg.tl.translate(atac, rna, genes=data("annotation/mm10_genes.bed.gz"), label_key="cell_type", **options)


def ours() -> dict[str, Any]:
    atac, rna, new_atac, new_rna = split()
    watch = Stopwatch()
    problem = fit(atac, rna)
    problem.predict(new_atac)
    return {"seconds": watch(), "scores": problem.evaluate(new_atac, new_rna).to_dict("index")}


if __name__ == "__main__":
    result = isolated(ours)
    rows = [
        [name, f"{row['foscttm']:.3f}", f"{row['label_accuracy']:.3f}", "", ""]
        for name, row in result["scores"].items()
    ]
    rows[0][3:] = f"{result['seconds']:.0f} s", f"{result['gib']:.1f} GiB"
    write_table("cortex", ["method", "FOSCTTM", "label accuracy", "time", "peak memory"], rows)
