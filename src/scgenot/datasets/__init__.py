"""Simulations with known answers."""

from scgenot.datasets.multiome import simulate_multiome, unpaired_split

__all__ = ["simulate_multiome", "unpaired_split"]
