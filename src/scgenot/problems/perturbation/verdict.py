"""Whether a screen's effects can be trusted, judged from its samples alone."""

import numpy as np

from scgenot._messages import examples
from scgenot.problems.comparable import Checks
from scgenot.problems.perturbation.comparisons import Screen
from scgenot.problems.perturbation.response import PerturbationState
from scgenot.problems.verdicts import Verdict

# A batch shows as a strong effect, so the strongest conditions are the ones to check.
_CHECKED = 12
_ADVICE = (
    "Check that controls and treated cells are of one tissue, keep only the features that all samples have, and even "
    "out their depth (scanpy.pp.downsample_counts) or give integrated coordinates as use_rep."
)


def judge(checks: Checks, screen: Screen, state: PerturbationState) -> Verdict:
    """The verdict."""
    detected = np.flatnonzero(state.effects.detected)
    strongest = detected[np.argsort(-(state.effects.signatures[detected] ** 2).sum(axis=1), kind="stable")[:_CHECKED]]
    for k in strongest:
        title, treated = state.design.title(k), np.flatnonzero(screen.conditions == k)
        # Other groups' controls may differ from these cells for reasons that the fit never sees.
        controls = screen.controls()[np.isin(screen.groups[screen.controls()], screen.groups[treated])]
        checks.compare(
            f"the controls and {title}",
            controls if len(controls) else screen.controls(),
            treated,
            matching=screen.labels is None,
        )
        if (compositions := state.compositions.get("label")) is not None:
            new = (compositions.values[0] == 0) & (compositions.values[k + 1] > 0.05)
            checks.gaps += [
                f"{title} has types that the controls lack ({examples(compositions.names[new], 2)})"
            ] * bool(new.any())
    checks.gaps += ["no effect was detected"] * (len(detected) == 0)
    scope = f"the {_CHECKED} strongest conditions" if len(detected) > _CHECKED else "the treated cells"
    passed = f"{scope} are related to the controls, and neither depth nor missing features explain the effects"
    return checks.conclude("This screen", passed, _ADVICE)
