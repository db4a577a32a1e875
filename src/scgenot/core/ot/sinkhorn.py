"""Sinkhorn's algorithm (Cuturi 2013), for balanced and unbalanced problems (Chizat et al. 2018).

Two things keep it quick at a small epsilon: epsilon scaling (Schmitzer 2019) and over-relaxation (Thibault et al.
2021). The iterations themselves run in NumPy or in ott-jax, to the same tolerance.
"""

import numpy as np

from scgenot.core.ot.iterations import ROUND_LENGTH, Sinkhorn
from scgenot.core.ot.numpy_sinkhorn import NumpySinkhorn
from scgenot.core.ot.output import Plan

#: The L1 error of the marginals at which a plan has converged: far below the noise of sampling a few thousand cells.
TOLERANCE = 2e-3

# Epsilon scaling divides epsilon by this from one stage to the next.
_EPSILON_RATIO = 4
# About this many rows of the cost decide the first stage's epsilon.
_PROBED_ROWS = 64


def solve(
    cost: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    epsilon: float,
    *,
    tau_a: float = 1.0,
    tau_b: float = 1.0,
    potential: np.ndarray | None = None,
    max_iterations: int = 2000,
    tolerance: float = TOLERANCE,
    solver: str = "numpy",
) -> Plan:
    """Solve one linear entropic problem, whose entropy is relative to the product of `a` and `b`.

    Parameters
    ----------
    cost
        Shaped (n, m).
    a, b
        Prior marginals of the source and the target. They are normalised to sum to 1.
    epsilon
        The entropic regularisation, in the units of the cost.
    tau_a, tau_b
        1 makes that marginal a constraint. Less makes it a KL penalty of weight ``epsilon * tau / (1 - tau)``.
    potential
        The target's potential to start from. Without one, epsilon is lowered in stages, because mass crosses between
        distant clusters only slowly once epsilon is small.
    max_iterations, tolerance
        When to stop: after this many iterations at the final epsilon, or at this L1 error of the marginals.
    solver
        ``"ott"`` iterates in ott-jax, and any other in NumPy.
    """
    if potential is None:
        potential = np.zeros(len(b))
        coarser_epsilons = _epsilon_schedule(cost, epsilon)
    else:
        coarser_epsilons = []

    state = implementation(solver)(cost, _as_marginal(a), _as_marginal(b), potential)
    for coarser in coarser_epsilons:
        state.run_stage(
            coarser,
            tau_a=_tau_at(tau_a, coarser, epsilon),
            tau_b=_tau_at(tau_b, coarser, epsilon),
            tolerance=2 * tolerance,
            max_iterations=min(max_iterations, ROUND_LENGTH),
        )
    final_stage = state.run_stage(
        epsilon,
        tau_a=_tau_at(tau_a, epsilon, epsilon),
        tau_b=_tau_at(tau_b, epsilon, epsilon),
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    return state.to_plan(final_stage, epsilon, tau_a)


def implementation(solver: str) -> type[Sinkhorn]:
    """The class that iterates for this `solver`. ott-jax is imported only here, since that takes a second."""
    if solver != "ott":
        return NumpySinkhorn
    from scgenot.core.ot.ott_sinkhorn import OttSinkhorn

    return OttSinkhorn


def _as_marginal(weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1 and have a finite logarithm."""
    return np.asarray(np.maximum(weights / weights.sum(), 1e-12))


def _epsilon_schedule(cost: np.ndarray, epsilon: float) -> list[float]:
    """The epsilons of the stages before the last, in falling order, from under half the spread of the costs."""
    probed = cost[:: max(1, len(cost) // _PROBED_ROWS)]
    centred = probed - probed.mean(axis=1, keepdims=True)
    spread = float(centred.std())

    schedule: list[float] = []
    coarser = epsilon * _EPSILON_RATIO
    while coarser < spread / 2:
        schedule.insert(0, coarser)
        coarser = coarser * _EPSILON_RATIO
    return schedule


def _tau_at(tau: float, stage_epsilon: float, epsilon: float) -> float:
    """The tau that gives the same penalty on a marginal at `stage_epsilon` as `tau` does at `epsilon`."""
    return tau / (tau + (1 - tau) * stage_epsilon / epsilon)
