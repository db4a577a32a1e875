"""The names under which :meth:`scgenot.GENOT.fit_legs` takes its input."""

from scgenot.core.subproblem import Side
from scgenot.core.subproblem import Subproblem as Leg

__all__ = ["Leg", "Side"]
