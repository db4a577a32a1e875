"""The constants of slides whose spots are mixtures of cells."""

#: Marker genes that are kept, taken from each type in turn. More cost time, and gained nothing on whole transcriptomes.
MARKER_GENES = 500
#: Cells of the average profile that each type's profile is shrunk towards, so that a single cell's zeros are not final.
PRIOR_CELLS = 5.0
#: Cells of each type that are kept to measure its genes' dispersion and to simulate spots from.
CELLS_PER_TYPE = 200
#: No spot is taken to have more counts. Their noise is negligible, and values that never were counts stay finite.
MAX_DEPTH = 1e6
#: The share of a spot's RNA that is taken to come from anywhere on the slide. No gene then rules a type out.
BACKGROUND = 0.15
#: A cell's RNA content in the reference counts to this power: a section cuts large cells, and platforms differ.
SIZE_POWER = 0.5
#: A gene's weight falls with its platform effect to this power: the reference's few counts say little about it.
PLATFORM_POWER = 0.4
#: The slide's weight in the profile of a type of average abundance, relative to the reference's. More lets types drift.
ADAPTATION = 0.4

#: Spots that the platform effects are fitted on. Each is one number a gene, so more change little.
FIT_SPOTS = 1000
#: EM steps that also fit the platform effects. These trade off against the mean proportions, and settle slowly.
FIT_STEPS = 150
#: EM steps for spots whose platform effects are known.
STEPS = 30
#: Each EM step is taken to this power (over-relaxation). From 2 on it can diverge.
RELAXATION = 1.5
#: The weight of the slide's mean proportions in each step: an empirical-Bayes Dirichlet prior.
PRIOR_WEIGHT = 0.04
#: Spots that are solved at once. Their arrays then fit in a processor's cache.
SPOTS_PER_BATCH = 512

#: The share of true proportions that an interval is to hold.
LEVEL = 0.9
#: Slides that are simulated to calibrate the intervals, each with a mismatch of its own.
SIMULATED_SLIDES = 12
#: Spots on each of them: enough to fit its platform effects.
SIMULATED_SPOTS = 200
#: EM steps that fit the platform effects of a simulated slide, or for a check.
QUICK_STEPS = 60
#: The fewest and the most cells in a simulated spot, as on Visium.
CELLS_PER_SPOT = (2, 12)
#: The mismatches that are tried: the standard deviation of a gene's log fold change in a type, against the reference.
#: With less than the first, intervals between two embryos of one study were too narrow.
MISMATCHES = (0.6, 0.8, 1.0, 1.2, 1.5, 1.8)
#: The background of a simulated slide, for each unit of mismatch.
BACKGROUND_PER_MISMATCH = 0.2
#: How far a simulated type moves towards another, at most, for each unit of mismatch. Labels have no sharp borders.
DRIFT_PER_MISMATCH = 0.3
#: The standard deviation of the logarithm of a type's abundance between simulated slides.
LOG_ABUNDANCE_SD = 0.8
#: The same for a type's RNA content, which the reference gives only roughly.
LOG_SIZE_SD = 0.5
#: Intervals are calibrated at these multiples of the slide's depth, so that shallow spots get wider ones.
RELATIVE_DEPTHS = (1 / 64, 1 / 8, 1.0)
#: Estimated proportions at which the intervals are tabulated, evenly spaced in their square root.
TABLE_POINTS = 21
#: Simulated spots of all types that are added to a type's own at each of these points, for the sake of rare types.
POOLED_SPOTS = 10.0
#: Spots that are added at a proportion of 0 and of 1, so that a seldom simulated estimate gets a wide interval.
EXTREME_SPOTS = 1.0

#: Spots that tell mixtures from single cells, and that the check of held-out genes uses.
CHECK_SPOTS = 600
#: The background while single cells are looked for. With more, a type would pass for a mixture that it dominates.
LOW_BACKGROUND = 0.05
#: If one type a spot gives this share of what a mixture explains, the spots are single cells whatever else holds.
SINGLE_TYPE_SHARE = 0.95
#: Below this purity they are mixtures. It is about 1 for the reference's own cells and 1/2 for two cells together.
MIN_PURITY = 0.5
#: Imaged cells hold some RNA of their neighbours, and are less pure. Off a grid, spots are single cells if they vary
#: this much relative to the reference's cells (three together give about 1/3) ...
MIN_SPREAD = 0.4
#: ... and one type gives this share of what a mixture explains. Noise alone makes shallow mixtures vary as much.
MIN_SINGLE_TYPE_SHARE = 0.25
#: On a grid, the distance to the nearest neighbour is within this share of the median distance ...
GRID_TOLERANCE = 0.15
#: ... for at least this share of the spots. It is for a fifth of random points, and for half of tightly packed cells.
GRID_SHARE = 0.8

#: The markers are held out in this many parts. Three quarters give nearly the proportions that all give.
GENE_FOLDS = 4
#: Random pairings of predicted with measured genes.
PERMUTATIONS = 499
#: The p-value that the held-out genes must reach. Genes vary together, which makes the permutations too lenient for 5%.
SIGNIFICANCE = 0.01
#: The slide's own principal components that show how well its genes can be predicted at all.
CEILING_COMPONENTS = 5
#: The share of that which the proportions must reach. References of the same tissue reached 0.45 to 1.
TRUSTED_SKILL = 0.4
#: Below this share the reference is of another tissue. Types that all tissues have, such as vessels, gave up to 0.2.
MIN_SKILL = 0.25
#: With fewer spots, even a right reference could fail the check.
MIN_CHECK_SPOTS = 20
#: With fewer markers, too few pairings differ for the permutations to show anything.
MIN_CHECK_GENES = 12
