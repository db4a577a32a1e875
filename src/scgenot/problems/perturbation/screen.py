"""The training cells of a screen."""

from dataclasses import dataclass

import numpy as np

from scgenot.core.subproblem import Side, Subproblem
from scgenot.problems.perturbation.design import CONTROL


@dataclass(frozen=True)
class Screen:
    """Each cell's coordinates and codes. `labels` are there only if the plan is to respect them."""

    x: np.ndarray
    conditions: np.ndarray
    groups: np.ndarray
    replicates: np.ndarray
    labels: np.ndarray | None

    def controls(self, group: int | None = None) -> np.ndarray:
        """The rows of all controls, or of one group's."""
        return np.flatnonzero((self.conditions == CONTROL) & (group is None or self.groups == group))

    def treated(self, condition: int) -> np.ndarray:
        """The rows of one condition."""
        return np.flatnonzero(self.conditions == condition)

    def controls_of(self, condition: int) -> np.ndarray:
        """The controls of the groups that have this condition. Other groups' may differ for reasons of their own."""
        controls = self.controls()
        beside = controls[np.isin(self.groups[controls], self.groups[self.treated(condition)])]
        return beside if len(beside) else controls

    def whole(self, condition: int) -> Subproblem:
        """All controls against the cells of one condition."""
        return Subproblem(self.side(self.controls()), self.side(self.treated(condition)))

    def side(self, rows: np.ndarray, shift: np.ndarray | float = 0) -> Side:
        """These cells for the core. The flow sees them less `shift`, and so learns only what differs from it."""
        points = self.x[rows]
        labels = None if self.labels is None else self.labels[rows]
        return Side((points - shift).astype(np.float32), points, labels=labels)
