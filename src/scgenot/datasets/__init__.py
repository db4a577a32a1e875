"""Simulations with known answers."""

from scgenot.datasets.multiome import simulate_multiome, unpaired_split
from scgenot.datasets.screen import simulate_screen
from scgenot.datasets.time_course import simulate_time_course

__all__ = ["simulate_multiome", "simulate_screen", "simulate_time_course", "unpaired_split"]
