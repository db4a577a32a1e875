"""Simulations with known answers, and public data."""

from scgenot.datasets.lineages import simulate_lineages
from scgenot.datasets.multiome import simulate_multiome, unpaired_split
from scgenot.datasets.public import fetch, is_available, registry
from scgenot.datasets.screen import simulate_screen
from scgenot.datasets.studies import breast, cortex, embryoid, hippocampus, hypothalamus, larry, stimulated_pbmc
from scgenot.datasets.time_course import simulate_time_course
from scgenot.datasets.tissue import simulate_slides

__all__ = [
    "breast",
    "cortex",
    "embryoid",
    "fetch",
    "hippocampus",
    "hypothalamus",
    "is_available",
    "larry",
    "registry",
    "simulate_lineages",
    "simulate_multiome",
    "simulate_screen",
    "simulate_slides",
    "simulate_time_course",
    "stimulated_pbmc",
    "unpaired_split",
]
