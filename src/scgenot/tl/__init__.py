"""One call for each job: prepare, solve, write the slots, and return the fitted problem."""

from scgenot.tl.tools import perturb, temporal, translate

__all__ = ["perturb", "temporal", "translate"]
