"""Sinkhorn's iterations in ott-jax, on JAX's default device. The cost is copied there once, and the plan back.

ott-jax measures a plan's entropy against the counting measure, and we against the product of the priors. Adding
``-epsilon log(a b)`` to the cost makes its problem ours, unbalanced too, with the same potentials.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear import acceleration, sinkhorn

from scgenot.core.ot.iterations import Progress, Sinkhorn, update_potential

# Iterations of one compiled call. Measuring the error after it costs as much as two more.
_ITERATIONS_PER_CALL = 10
# Both sides are padded to a multiple of this many cells, so that samples of a similar size share a compiled program.
_SIZE_UNIT = 256
# ott-jax amplifies an update of any size, and large ones would diverge. So it over-relaxes only below this error.
_MAX_ERROR_TO_RELAX = 0.3


class OttSinkhorn(Sinkhorn):
    """Iterates in the log domain. The last cell of each side is repeated to pad it, and its copies share its mass."""

    def __init__(self, cost: np.ndarray, a: np.ndarray, b: np.ndarray, potential: np.ndarray) -> None:
        super().__init__(cost, a, b, potential)
        padding = [(0, -size % _SIZE_UNIT) for size in cost.shape]
        padded_cost = np.pad(cost.astype(np.float32, copy=False), padding, "edge")
        self.arrays = jax.device_put((padded_cost, _pad_masses(a), _pad_masses(b)))

    def run_round(
        self, epsilon: float, *, tau_a: float, tau_b: float, tolerance: float, max_iterations: int
    ) -> Progress:
        """Measure the error between compiled calls."""
        g = self.potential / epsilon
        error = np.inf
        n_done = 0
        while error > tolerance and n_done < max_iterations:
            n_iterations = min(_ITERATIONS_PER_CALL, max_iterations - n_done)
            relaxation = self.relaxation if error < _MAX_ERROR_TO_RELAX else 1.0
            settings = (tau_a, tau_b, n_iterations, relaxation)
            padded_g, column_soft_min = _iterate(*self.arrays, _pad(g), np.float32(epsilon), *settings)
            g = self._of_targets(padded_g)
            _, error = update_potential(g, self._of_targets(column_soft_min), np.log(self.b), tau_b, 1.0)
            n_done += n_iterations
        return Progress(g=g, error=error, n_iterations=n_done)

    def received(self, g: np.ndarray, epsilon: float) -> np.ndarray:
        """The mass of each target cell."""
        masses = _received(*self.arrays, _pad(g), np.float32(epsilon))
        return _merge_copies(np.array(masses, np.float64), len(self.b))

    def conditional(self, g: np.ndarray, epsilon: float) -> tuple[np.ndarray, np.ndarray]:
        """The conditional distributions, on the host."""
        cost, _, b = self.arrays
        conditional, soft_min = _conditional(cost, b, _pad(g), np.float32(epsilon))
        n_rows, n_columns = self.cost.shape
        merged = _merge_copies(np.asarray(conditional)[:n_rows], n_columns)
        return merged, np.asarray(soft_min, np.float64)[:n_rows]

    def _of_targets(self, padded: jax.Array) -> np.ndarray:
        return np.asarray(padded, np.float64)[: len(self.b)]


@partial(jax.jit, static_argnames=("tau_a", "tau_b", "n_iterations", "relaxation"))
def _iterate(
    cost: jax.Array,
    a: jax.Array,
    b: jax.Array,
    g: jax.Array,
    epsilon: jax.Array,
    tau_a: float,
    tau_b: float,
    n_iterations: int,
    relaxation: float,
) -> tuple[jax.Array, jax.Array]:
    """The new `g`, and the target's soft minimum once the source has answered it, which tells the error."""
    geometry = Geometry(cost_matrix=cost / epsilon - jnp.log(a)[:, None] - jnp.log(b), epsilon=1.0)
    solver = sinkhorn.Sinkhorn(
        inner_iterations=n_iterations,
        min_iterations=n_iterations,
        max_iterations=n_iterations,
        momentum=acceleration.Momentum(value=relaxation),
    )

    def source_potential(target_potential: jax.Array) -> Any:
        return tau_a * geometry.update_potential(jnp.zeros_like(a), target_potential, jnp.log(a), axis=1)

    problem = LinearProblem(geometry, a, b, tau_a=tau_a, tau_b=tau_b)
    g = solver(problem, init=(source_potential(g), g)).g
    # A constant changes only the total mass, and would cost precision.
    g = g - b @ g
    return g, geometry.update_potential(source_potential(g), jnp.zeros_like(b), jnp.log(b), axis=0)


@jax.jit
def _conditional(cost: jax.Array, b: jax.Array, g: jax.Array, epsilon: jax.Array) -> tuple[jax.Array, jax.Array]:
    logits = g + jnp.log(b) - cost / epsilon
    return jax.nn.softmax(logits, axis=1), -jax.nn.logsumexp(logits, axis=1)


@jax.jit
def _received(cost: jax.Array, a: jax.Array, b: jax.Array, g: jax.Array, epsilon: jax.Array) -> Any:
    conditional, _ = _conditional(cost, b, g, epsilon)
    # A GPU's matrix product would round the factors to ten bits.
    return (a[:, None] * conditional).sum(axis=0)


def _pad(values: np.ndarray) -> np.ndarray:
    return np.pad(values.astype(np.float32), (0, -len(values) % _SIZE_UNIT), "edge")


def _pad_masses(masses: np.ndarray) -> np.ndarray:
    padded = _pad(masses)
    copies = padded[len(masses) - 1 :]
    copies /= len(copies)
    return padded


def _merge_copies(masses: np.ndarray, n_cells: int) -> np.ndarray:
    """Undo the padding of the last axis."""
    merged = masses[..., :n_cells].copy()
    merged[..., -1] += masses[..., n_cells:].sum(axis=-1)
    return merged
