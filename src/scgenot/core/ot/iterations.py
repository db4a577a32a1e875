"""What Sinkhorn's algorithm does in any library: rounds of iterations, their error, and the plan that they end in.

`f` and `g` are the potentials of the source and of the target, divided by epsilon.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from scgenot.core.ot.output import Plan

#: Iterations between two looks at whether the error still falls.
ROUND_LENGTH = 100
#: Entries of a kernel stay above e⁻⁴⁰, since subnormal numbers are slow.
LOG_KERNEL_FLOOR = -40.0

# A round has stalled if it leaves more than this fraction of the error.
_STALL_RATIO = 0.7
# Over-relaxation diverges at 2. It is lowered whenever a round gains nothing.
_INITIAL_RELAXATION = 1.7
# Overshooting a large update diverges, so only this much of one is amplified.
_MAX_RELAXED_UPDATE = 0.5
# Keeps the exponential in a marginal's error finite.
_MAX_LOG_RATIO = 20
# An extrapolation goes about this many rounds ahead at most, which is a million iterations.
_MAX_EXTRAPOLATION = 1e4


@dataclass(frozen=True, kw_only=True)
class Progress:
    """Where some iterations ended: the potential `g`, and the L1 `error` of the marginals."""

    g: np.ndarray
    error: float
    n_iterations: int


class Sinkhorn(ABC):
    """The state of one solve. A subclass does all the work that is as large as the cost."""

    def __init__(self, cost: np.ndarray, a: np.ndarray, b: np.ndarray, potential: np.ndarray) -> None:
        self.cost = cost
        self.a = a
        self.b = b
        #: The target's potential, in the units of the cost, so that it carries over from one epsilon to the next.
        self.potential = potential
        self.relaxation = _INITIAL_RELAXATION
        self.n_iterations = 0

    def run_stage(
        self, epsilon: float, *, tau_a: float, tau_b: float, tolerance: float, max_iterations: int
    ) -> Progress:
        """Iterate at one epsilon, in rounds."""
        is_balanced = min(tau_a, tau_b) == 1
        error = np.inf
        n_done = 0
        while error > tolerance and n_done < max_iterations:
            start = self.potential / epsilon
            n_allowed = min(ROUND_LENGTH, max_iterations - n_done)
            reached = self.run_round(epsilon, tau_a=tau_a, tau_b=tau_b, tolerance=tolerance, max_iterations=n_allowed)
            g = reached.g

            if reached.n_iterations == ROUND_LENGTH:
                has_stalled = reached.error > max(tolerance, _STALL_RATIO * error)
                if is_balanced and has_stalled:
                    g = self._extrapolate(g, g - start, epsilon)
                if not reached.error < error:
                    self.relaxation = (1 + self.relaxation) / 2

            self.potential = g * epsilon
            error = reached.error
            n_done += reached.n_iterations
        self.n_iterations += n_done
        return Progress(g=g, error=error, n_iterations=n_done)

    def to_plan(self, final_stage: Progress, epsilon: float, tau_a: float) -> Plan:
        """The plan at the end of the last stage."""
        g = final_stage.g
        conditional, soft_min = self.conditional(g, epsilon)

        # The logarithm of an entry is soft_min + g + log b - cost / epsilon, so the entropy needs none of the matrix.
        expected_cost = np.einsum("ij,ij->i", conditional, self.cost)
        column_terms = (g + np.log(self.b)).astype(np.float32)
        entropy = expected_cost / epsilon - soft_min - conditional @ column_terms
        return Plan(
            conditional=conditional,
            a=softmax(np.log(self.a) + (tau_a - 1) * soft_min),
            potential=self.potential,
            entropy=np.maximum(entropy, 0),
            error=final_stage.error,
            iterations=self.n_iterations,
        )

    @abstractmethod
    def run_round(
        self, epsilon: float, *, tau_a: float, tau_b: float, tolerance: float, max_iterations: int
    ) -> Progress:
        """Update both potentials in turn, from `potential` on, until they converge. It may end early."""

    @abstractmethod
    def received(self, g: np.ndarray, epsilon: float) -> np.ndarray:
        """The mass that each target cell gets at the potential `g`, if each source cell sends all of its own."""

    @abstractmethod
    def conditional(self, g: np.ndarray, epsilon: float) -> tuple[np.ndarray, np.ndarray]:
        """The rows of ``b * exp(g - cost / epsilon)``, scaled to sum to 1, and minus the logarithms of their sums."""

    def _extrapolate(self, g: np.ndarray, drift: np.ndarray, epsilon: float) -> np.ndarray:
        """Go on along the `drift` of a stalled round, in doubling steps, for as long as the dual objective rises.

        When a little mass must cross a wide gap, the potentials creep at a rate of that mass, for a million steps.
        """
        length = 0.0
        while length < _MAX_EXTRAPOLATION:
            longer = 2 * length + 1
            # The gradient of the balanced semi-dual is what each target cell lacks.
            gradient = self.b - self.received(g + longer * drift, epsilon)
            if not drift @ gradient > 0:
                break
            length = longer
        return np.asarray(g + length * drift)


def update_potential(
    potential: np.ndarray | None,
    soft_min: np.ndarray,
    log_prior: np.ndarray,
    tau: float,
    relaxation: float,
) -> tuple[np.ndarray, float]:
    """One over-relaxed Sinkhorn update: the new potential, and the L1 error of the marginal that it corrects."""
    if potential is None:
        return tau * soft_min, 0.0
    marginal = softmax(log_prior + (tau - 1) * soft_min)
    update = tau * soft_min - potential
    # A constant would change only the total mass.
    update -= marginal @ update

    log_ratio = np.minimum(-update / tau, _MAX_LOG_RATIO)
    error = float(marginal @ np.abs(np.expm1(log_ratio)))
    # np.clip has several times the overhead of these two calls.
    bounded = np.minimum(np.maximum(update, -_MAX_RELAXED_UPDATE), _MAX_RELAXED_UPDATE)
    return potential + update + (relaxation - 1) * bounded, error


def softmax(logits: np.ndarray) -> np.ndarray:
    """A softmax whose entries are never subnormal."""
    shifted = np.maximum(logits - logits.max(), LOG_KERNEL_FLOOR)
    weights = np.exp(shifted)
    return np.asarray(weights / weights.sum())
