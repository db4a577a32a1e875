"""Bone marrow from ATAC to RNA: with all cells, and with the erythroid cells removed from the RNA side."""

import argparse

import scgenot as sg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--stand-in", action="store_true", help="run on a simulation")
parser.add_argument("--label-key", default="cell_type")
parser.add_argument("--removed", nargs="+", default=["Proerythroblast", "Erythroblast", "Normoblast"])
parser.add_argument("--shared-rep", default="geneactivity_scvi", help="a joint embedding; or auto or vae, with --genes")
parser.add_argument("--genes", help="an hg38 gene file")
arguments = parser.parse_args()

if arguments.stand_in:
    atac, rna, genes = sg.datasets.simulate_multiome(1000, n_genes=200)
    sg.pp.shared_space(atac, rna, genes=genes, key_added="geneactivity_scvi")
    rna.obs["cell_type"] = rna.obs["cell_type"].cat.rename_categories({"Astrocyte": "Erythroblast"})
else:
    atac, rna = sg.datasets.fetch("bone_marrow_atac"), sg.datasets.fetch("bone_marrow_rna")
    rna = rna[atac.obs_names]
atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, atac.n_obs // 5)
options = {"shared_rep": arguments.shared_rep, "genes": arguments.genes, "label_key": arguments.label_key, "alpha": 0.7}
print(f"All cells:\n{sg.tl.translate(atac, rna, **options).evaluate(new_atac, new_rna).round(3)}")
kept, scored = (~side.obs[arguments.label_key].isin(arguments.removed).to_numpy() for side in (rna, new_rna))
problem = sg.tl.translate(atac, rna[kept].copy(), tau_a=0.7, **options)
print(
    f"Unbalanced, on the other cells:\n{problem.evaluate(new_atac[scored], new_rna[scored], key_added=None).round(3)}"
)
