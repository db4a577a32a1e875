"""Simulations with known answers, and a registry of public data."""

from scgenot.datasets.lineages import simulate_lineages
from scgenot.datasets.multiome import simulate_multiome, unpaired_split
from scgenot.datasets.public import cortex, fetch, is_available, registry
from scgenot.datasets.screen import simulate_screen
from scgenot.datasets.time_course import simulate_time_course

__all__ = [
    "cortex",
    "fetch",
    "is_available",
    "registry",
    "simulate_lineages",
    "simulate_multiome",
    "simulate_screen",
    "simulate_time_course",
    "unpaired_split",
]
