"""Scores and baselines: free functions on arrays and labels."""

from scgenot.metrics.baselines import barycentric_baseline, discrete_plan, independent_baseline, mean_shift_baseline
from scgenot.metrics.clones import sisters_score
from scgenot.metrics.distributions import energy_distance, sinkhorn_divergence, wasserstein
from scgenot.metrics.gaussian import bures_wasserstein, bw_uvp, cbw_uvp
from scgenot.metrics.labels import (
    calibration,
    confusion_matrix,
    ct_error,
    label_accuracy,
    label_probabilities,
    reliability,
)
from scgenot.metrics.matching import foscttm
from scgenot.metrics.spread import cos_var, uncertainty
from scgenot.metrics.terminal import tsi

__all__ = [
    "barycentric_baseline",
    "bures_wasserstein",
    "bw_uvp",
    "calibration",
    "cbw_uvp",
    "confusion_matrix",
    "cos_var",
    "ct_error",
    "discrete_plan",
    "energy_distance",
    "foscttm",
    "independent_baseline",
    "label_accuracy",
    "label_probabilities",
    "mean_shift_baseline",
    "reliability",
    "sinkhorn_divergence",
    "sisters_score",
    "tsi",
    "uncertainty",
    "wasserstein",
]
