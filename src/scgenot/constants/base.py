"""The constants of what all problems share: label transfer, novelty, and the sizes that work is cut into."""

#: Labelled cells that a classifier keeps: a hundred of a type of 2%, and few enough to search for every sample.
CLASSIFIER_CELLS = 5000
#: In a larger target a third as many are kept, or the search for each sample's nearest would take longer than the fit.
ATLAS_CELLS = 100_000
#: Cells that are kept of each label, so that no rare type is lost to the subsample.
MIN_CELLS_PER_LABEL = 10
#: The share of the labelled cells that is held out to choose between the two classifiers: a usual test split.
CLASSIFIER_TEST_SHARE = 0.25

#: Training cells that novelty is measured from. They cover populations of a few in a thousand, in a small model file.
NOVELTY_LANDMARKS = 1024
#: Quantiles that are kept of the training cells' distances to them, which gives novelty to three decimals.
NOVELTY_QUANTILES = 1001
#: Cells that those quantiles are taken from: ten for each.
NOVELTY_CELLS = 10_000

#: Conditional samples that one core holds in memory at once: tens of megabytes.
SAMPLES_PER_BATCH = 2**15
#: Cells that a report shows. More add nothing to a figure of its size.
REPORT_CELLS = 10_000
