"""The other reading of two snapshots: that their proportions changed by growth or by sampling alone.

Masses are then free, so no cell has to go anywhere to make up a share, and each goes to the later cells that are most
like it once the shift of the whole sample is taken out.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from scgenot.core.couplings.plans import set_up
from scgenot.core.neighbors import closest
from scgenot.core.options import PlanOptions
from scgenot.core.subproblem import Side, Subproblem, outliers
from scgenot.problems.temporal.course import Course

# A share among these is known to a few percent, in a fraction of a second.
_CELLS = 1000
# A population can grow or shrink severalfold for less than it costs to leave its type.
_OPTIONS = PlanOptions(tau_a=0.5, tau_b=0.5, free_shift=True, debias=True)


def shares_if_growth(course: Course, span: tuple[int, int], source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Source labels by target labels. `source` and `target` are the cells at both ends of `span` by their labels."""
    first, last = (course.cells(time) for time in span)
    codes = np.full(len(course.points), -1)
    for rows, one_hot in ((first, source), (last, target)):
        codes[rows] = np.where(one_hot.any(axis=1), one_hot.argmax(axis=1), -1)

    joint = np.zeros((source.shape[1], target.shape[1]))
    for group in np.unique(course.groups[first]):
        own = np.flatnonzero((course.groups == group) & (span[0] <= course.times) & (course.times <= span[1]))
        kept = own[course.take(own).subset(_CELLS, codes[own])]
        members = [kept[course.times[kept] == time] for time in range(span[0], span[1] + 1)]
        reached = target[np.searchsorted(last, members[-1])]
        for rows, later in reversed(list(pairwise(members))):
            reached = _laws(course, rows, later) @ reached
        labels = source[np.searchsorted(first, members[0])]
        sizes = source[course.groups[first] == group].sum(axis=0)
        joint += (labels * sizes / np.maximum(labels.sum(axis=0), 1)).T @ reached
    return np.asarray(joint / np.maximum(joint.sum(axis=1, keepdims=True), 1e-300))


def _laws(course: Course, rows: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Each of the cells `rows` by the cells `later`. An outlier, which would set the scale, takes its nearest's law."""
    x, y = course.points[rows], course.points[later]
    usual_x, usual_y = x[~outliers(x)], ~outliers(y)
    options = replace(_OPTIONS, batch_size=max(len(x), len(y)))
    plan = set_up(Subproblem(Side(usual_x), Side(y[usual_y])), options, np.random.default_rng(0)).solve(0)[1]
    laws = np.zeros((len(x), len(y)))
    laws[:, usual_y] = plan.conditional[closest(x, usual_x)]
    if course.restriction is not None:
        laws = (laws + 1e-100) * course.restriction.between(rows[:, None], later)
    return np.asarray(laws / np.maximum(laws.sum(axis=1, keepdims=True), 1e-300))
