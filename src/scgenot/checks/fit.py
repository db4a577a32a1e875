"""The checks of the plan and the flow, which every problem's verdict includes."""

from scgenot.checks.verdict import Evidence
from scgenot.core.model import GENOT

#: For each check of :func:`scgenot.core.diagnostics.doubts`, its finding if it passes and if it fails.
_FINDINGS = {
    "convergence": ("the plan converged", "the plan did not converge"),
    "informative plan": ("different cells get different predictions", "every cell gets almost the same prediction"),
    "spread of mass": ("the mass is spread over many cells", "the mass sits on few cells"),
    "orientation": ("one orientation is clearly the best", "different starts give different matches of the same cost"),
    "sampler": ("finer steps would not change the samples", "the sampler takes too few steps"),
    "generated cells": ("generated cells match the real ones", "generated cells do not match the real ones"),
}
# Below this the plan may still be the one that was asked for, but it says next to nothing about a single cell.
_LEAST_EXPLAINED = 0.05


def check_fit(model: GENOT) -> Evidence:
    """What the model found out about itself. It has warned of each failure, with the fix."""
    evidence = Evidence()
    diagnostics = model._state().diagnostics
    for name, passed in diagnostics.passed.items():
        good, bad = _FINDINGS[name]
        if passed:
            evidence.passed(name, good)
        else:
            evidence.failed(name, bad, advice="")
    if diagnostics.explained_variance < _LEAST_EXPLAINED:
        share = diagnostics.explained_variance
        evidence.doubted("informative plan", f"a cell explains only {share:.0%} of the variance of its predictions")
    return evidence
