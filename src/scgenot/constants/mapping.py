"""The tuned numbers of mapping cells onto slides."""

#: Of a whole transcriptome, this many genes are chosen by each of two rules. More add noise and time.
N_PREDICTOR_GENES = 1000
#: Cells or spots of each side that the imputation and the proportions are fitted on.
SUBSAMPLE_SIZE = 20_000
#: The reference is summarised by this many metacells. They impute as well as its single cells do, and 64 do not.
N_METACELLS = 200

#: Ridge penalties, for genes of variance 1. Stacking mixes a weak and a strong one into any between them.
RIDGE_PENALTIES = (1.0, 10.0)
#: The kernel compares cells in as many components as a usual PCA has.
KERNEL_COMPONENTS = 30
#: A metacell weighs exp(this × cosine). From 3 to 8 the accuracy hardly changes.
KERNEL_CONCENTRATION = 5.0
#: The translation is one of three estimates of a single cell's genes, beside the regression and the kernel.
TRANSLATION_SHARE = 1 / 3

#: The folds of genes. Each fit then has four fifths of the panel.
N_GENE_FOLDS = 5
#: Cells or spots in which held-out genes are scored. A mean correlation is then known to about 0.01.
VALIDATION_SPOTS = 2000
#: A spot's first ring on a square grid, and a little more than that on a hexagonal one.
N_NEIGHBOURS = 8
#: The neighbours' weights that are tried. A cell's own genes always count.
NEIGHBOUR_WEIGHTS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)

#: Without labels, spots are mixtures of this many clusters, about as many as a tissue has broad types.
N_SPOT_CLUSTERS = 15
#: A type is never ruled out of a spot, which keeps the costs of the plan finite.
LEAST_PROPORTION = 1e-4
