"""One call for each job: prepare, solve, write the slots, and return the fitted problem."""

from scgenot.tl.tools import translate

__all__ = ["translate"]
