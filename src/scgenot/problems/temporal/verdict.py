"""Whether a time course can be trusted, judged from its snapshots alone."""

import numpy as np

from scgenot.core.couplings.pairs import draw_columns
from scgenot.core.distances import energy_distance
from scgenot.problems.comparable import LEAST_CELLS, Checks, quick_plan, some
from scgenot.problems.times import Timeline
from scgenot.problems.verdicts import Verdict

# Copying a close neighbour is hard to beat, so a left-out time point counts as missed only beyond these margins.
_MISS_FACTOR, _MISS_SLACK = 1.5, 0.03
_ADVICE = (
    "Check that the samples are of one tissue and in the right order, keep only the features that all of them have, "
    "and even out their depth (scanpy.pp.downsample_counts) or give integrated coordinates as use_rep."
)


def judge(checks: Checks, members: list[np.ndarray], timeline: Timeline, matching: bool) -> Verdict:
    """The verdict. `matching` is whether coordinates alone decide the plan, without positions or clones."""
    labels = timeline.labels
    for step in range(len(members) - 1):
        checks.compare(f"times {labels[step]} and {labels[step + 1]}", *members[step : step + 2], matching=matching)
    for time in range(1, len(members) - 1):
        before, real, after = (checks.x[some(checks.x, rows)] for rows in members[time - 1 : time + 2])
        if min(len(before), len(real), len(after)) < LEAST_CELLS:
            continue
        share = np.interp(timeline.values[time], timeline.values[[time - 1, time + 1]], (0, 1))
        partners = after[draw_columns(quick_plan(before, after), 1, np.random.default_rng(0))[:, 0]]
        guesses = (before + np.float32(share) * (partners - before), before, after)
        spread = np.sqrt(real.var(axis=0).sum()) or 1.0
        ours, *copies = (energy_distance(guess, real) / spread for guess in guesses)
        if max(copies) > _MISS_FACTOR * max(energy_distance(before, after) / spread, 0) + _MISS_SLACK:
            checks.gaps.append(
                f"times {labels[time - 1]} and {labels[time + 1]} are more alike than time {labels[time]} is to one of "
                "them, so the order is wrong or cells turn back"
            )
        if checks.note("left_out_miss", ours / (_MISS_FACTOR * max(min(copies), 0) + _MISS_SLACK), max) > 1:
            checks.faults.append(
                f"time {labels[time]} does not lie between its neighbours, one of which is a better guess at it than "
                f"transport between them (distance {min(copies):.2f} against {ours:.2f})"
            )
    checks.gaps += ["there is no third time point to leave out"] * (len(members) == 2)
    passed = "its samples are related, no batch explains their differences, and left-out time points are found again"
    return checks.conclude("This time course", passed, _ADVICE)
