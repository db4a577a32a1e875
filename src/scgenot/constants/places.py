"""The constants of locating cells on slides. Held-out cells choose the sharpness and the smoothing."""

#: The tissue is cut into this many sites. A few thousand training cells cannot tell finer ones apart.
MAX_SITES = 1024
#: Positions that are kept to draw samples from and to plot. More add nothing to a figure.
MAX_POSITIONS = 20_000
#: The widths of the smoothing kernels, in sites. Each covers four times the area of the last.
KERNEL_SITES = (2, 8, 32, 128)
#: The tissue ends at twice the gap to the nearest neighbour that this share of its positions stay under.
GAP_QUANTILE = 0.99

#: Slide cells that a new cell is compared with: four for each site.
MAX_ANCHORS = 4096
#: Cells whose likelihood fits the metric: thirty for each of its scales, and a tenth of a second for ten steps.
MAX_QUERIES = 1000
#: The share of the slide's cells that the metric never sees, and that choose the sharpness and the smoothing.
HELD_OUT_SHARE = 1 / 3
#: Evaluations of the likelihood for the metric. More gain nothing on held-out cells.
METRIC_STEPS = 10
#: The exponent of the Student's t kernel that the search starts from.
INITIAL_POWER = 10.0
#: The fitted exponent is too sharp, if anything. Held-out cells choose among these fractions of it.
POWER_FRACTIONS = (0.6, 0.8, 1.0)
#: The powers of the smoothed density that they choose among. Each step takes about 0.02 off a 90% region's coverage.
SHARPNESSES = (1.0, 1.1, 1.2, 1.3, 1.45)
#: The share of the initial metric that is Euclidean, so that the search can revive any direction.
EUCLIDEAN_SHARE = 0.1
#: The penalty of the ridge regressions, relative to the mean variance. It only keeps them well conditioned.
RIDGE = 0.02
#: Steps of EM for the weights of the smoothing kernels, which have settled by then.
MIXTURE_STEPS = 100

#: The most variable shared genes that carry slide cells into the reference's assay. The cost grows with their cube.
MAX_GENES = 500
#: Components by which the other genes predict a gene, to measure its noise: about one for each broad type.
NOISE_COMPONENTS = 10

#: The translation's share in a reference cell's distribution. It is blurrier than the match by shared genes, but does
#: not take platform effects to be linear, and so widens the regions where the two disagree.
TRANSLATION_SHARE = 0.25
#: The detector of missing types gives matched cells up to about this probability, which should widen nothing.
UNMATCHED_BACKGROUND = 0.2

#: Cells of each assay that tell, by a vote, which assay new cells are of.
ASSAY_CELLS = 256
#: Genes that this vote uses.
ASSAY_GENES = 100
#: Both sides are of one assay if at most this share of cells is nearest to its side: chance and four standard errors.
MAX_SEPARATION = 0.6
#: Cells whose distributions are held in memory at once: tens of megabytes.
CELLS_PER_BATCH = 1024
