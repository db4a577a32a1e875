"""Sinkhorn's algorithm: ott-jax's fast kernel steps, kept stable by absorbing the scalings into the kernel."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

TOLERANCE = 2e-3
# Matrices are padded to these sides, so that problems of a similar size share one compilation.
_SIDES = (176, 352, 704, 1408, 2816, 4096)
_ROUND = 100
_PADDING = 1e-18
_LEAST_LOG_WEIGHT = -18.0


@dataclass(frozen=True)
class Plan:
    """An entropic plan of mass 1.

    Each row of `conditional` is the law of one source cell's partners, and `a` and `b` are the plan's own marginals.
    `potential` belongs to the columns, in the cost's units.
    """

    conditional: np.ndarray
    a: np.ndarray
    potential: np.ndarray
    entropy: np.ndarray
    error: float
    iterations: int

    @cached_property
    def b(self) -> np.ndarray:
        """The mass that each target cell receives."""
        return (self.a.astype(np.float32) @ self.conditional).astype(np.float64)

    @property
    def matrix(self) -> np.ndarray:
        """The joint law."""
        return self.a[:, None] * self.conditional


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
    relaxation: float = 1.7,
) -> Plan:
    """Solve one entropic problem, whose entropy is relative to the product of `a` and `b`.

    Without a `potential` to start from, epsilon is lowered in stages: mass crosses between distant clusters only
    slowly once it is small. The plan's `error` is the L1 error of its marginals.
    """
    n, m = cost.shape
    padded = _aligned_zeros(_side(n), _side(m))
    padded[:n, :m] = cost
    on_device = jax.device_put(padded)
    log_a, log_b = _pad_log(a, len(padded)), _pad_log(b, padded.shape[1])
    g = np.zeros(padded.shape[1], np.float32)
    stages = [epsilon]
    if potential is None:
        spread = float(cost[:: max(1, n // 64)].std())
        while stages[0] * 4 < spread / 2:
            stages.insert(0, stages[0] * 4)
    else:
        g[:m] = potential
    total = 0
    for stage in stages:
        # The penalty on the marginals stays as it is, so tau follows epsilon.
        taus = [tau / (tau + (1 - tau) * stage / epsilon) for tau in (tau_a, tau_b)]
        goal, limit = (tolerance, max_iterations) if stage == epsilon else (2 * tolerance, min(max_iterations, _ROUND))
        error, done = np.inf, 0
        while error > goal and done < limit:
            settings = np.array([stage, *taus, goal, relaxation, min(_ROUND, limit - done)], np.float32)
            before = g
            g, reached, steps = jax.device_get(_round(on_device, log_a, log_b, g, np.array([n, m]), settings))
            if min(taus) == 1 and steps == _ROUND and reached > max(goal, 0.7 * error):
                g = _leap(on_device, a, log_b, g, g - before, (n, m), stage)
            if not reached < error:
                relaxation = (1 + relaxation) / 2
            error, done = float(np.nan_to_num(reached, nan=2.0)), done + int(steps)
        total += done
    rows, entropy, soft_min = jax.device_get(_conditional(on_device, log_b, g, np.array([n, m]), np.float32(epsilon)))
    log_mass = np.log(a) + (tau_a - 1) * soft_min[:n].astype(np.float64)
    mass = np.exp(log_mass - log_mass.max())
    return Plan(rows[:n, :m], mass / mass.sum(), g[:m], entropy[:n], error, total)


def _leap(
    cost: jax.Array, a: np.ndarray, log_b: np.ndarray, g: np.ndarray, drift: np.ndarray, shape: tuple, epsilon: float
) -> np.ndarray:
    """Go on along the `drift` of a stalled round for as long as that helps.

    When a little mass must cross a wide gap, the potentials creep at a rate of that mass, for a million steps.
    """

    def helps(length: float) -> bool:
        rows = _conditional(cost, log_b, g + np.float32(length) * drift, np.array(shape), np.float32(epsilon))[0]
        return bool(drift @ (np.exp(log_b) - (a / a.sum()).astype(np.float32) @ np.asarray(rows)[: len(a)]) > 0)

    length = 0.0
    while length < 1e4 and helps(2 * length + 1):
        length = 2 * length + 1
    return g + np.float32(length) * drift


def _side(n: int) -> int:
    return next((side for side in _SIDES if side >= n), -(-n // 1024) * 1024)


def _aligned_zeros(n: int, m: int) -> np.ndarray:
    """A matrix that JAX can use on a CPU without copying it."""
    buffer = np.zeros(n * m + 16, np.float32)
    start = -buffer.ctypes.data % 64 // 4
    return buffer[start : start + n * m].reshape(n, m)


def _pad_log(weights: np.ndarray, size: int) -> np.ndarray:
    floored = np.maximum(weights / weights.sum(), 1e-12)
    return np.log(np.pad(floored, (0, size - len(weights)), constant_values=_PADDING)).astype(np.float32)


def _marginal(log_prior: jax.Array, soft_min: jax.Array, tau: jax.Array, real: jax.Array) -> jax.Array:
    """The logarithm of the marginal that an update with `tau` leaves, with mass 1 and no entry too small to scale."""
    log_mass = jnp.where(real, log_prior + (tau - 1) * soft_min, -jnp.inf)
    floor = jnp.where(real, log_prior + _LEAST_LOG_WEIGHT, log_prior)
    return jnp.maximum(log_mass - jax.nn.logsumexp(log_mass), floor)


@jax.jit
def _round(
    cost: jax.Array, log_a: jax.Array, log_b: jax.Array, g: jax.Array, shape: jax.Array, settings: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One update of each potential in the log domain, then kernel steps until they converge or near overflow."""
    # ott takes seconds to import, and prediction does not need it.
    from scgenot.core.couplings.geometry import ScaledKernel

    epsilon, tau_a, tau_b, tolerance, relaxation, limit = settings
    real_a, real_b = jnp.arange(len(log_a)) < shape[0], jnp.arange(len(log_b)) < shape[1]
    # The potentials of padding are masked, or a padded column's cost of 0 would attract every row.
    row_min = -jax.nn.logsumexp(jnp.where(real_b, g / epsilon + log_b, -jnp.inf) - cost / epsilon, axis=1)
    log_p = _marginal(log_a, row_min, tau_a, real_a)
    logits = jnp.where(real_a, row_min + log_p, -jnp.inf)[:, None] - cost / epsilon
    top = logits.max(axis=0)
    kernel = jnp.exp(logits - top)
    column_sum = jnp.ones(len(log_a)) @ kernel
    column_min = -top - jnp.log(column_sum)
    log_q = _marginal(log_b, column_min, tau_b, real_b)
    p, q = jnp.exp(log_p), jnp.exp(log_q)
    geometry = ScaledKernel(kernel, q / column_sum, jnp.where(real_a, 0, p))

    def unfinished(carry: tuple) -> jax.Array:
        _, v, error, steps = carry
        return (error > tolerance) & (steps < limit) & (jnp.abs(jnp.where(real_b, jnp.log(v), 0)).max() < 12)

    def step(carry: tuple) -> tuple:
        u, v, _, steps = carry
        weight = jnp.where(steps < 2, 1.0, relaxation)
        new_v = _relax(v, geometry.update_scaling(u, q, axis=0) ** tau_b, weight)
        new_u = _relax(u, geometry.update_scaling(new_v, p, axis=1) ** tau_a, weight)
        error = jnp.maximum(_change(p, u, new_u, tau_a, weight), _change(q, v, new_v, tau_b, weight))
        return new_u, new_v, error, steps + 1

    start = (jnp.ones_like(p), jnp.ones_like(q), jnp.float32(jnp.inf), jnp.int32(0))
    with jax.default_matmul_precision("highest"):
        _, v, error, steps = jax.lax.while_loop(unfinished, step, start)
    g = column_min + log_q - log_b + jnp.nan_to_num(jnp.log(v), posinf=0, neginf=0)
    g = jnp.where(real_b, g, 0)
    return epsilon * (g - q @ g), error, steps


def _change(mass: jax.Array, old: jax.Array, new: jax.Array, tau: jax.Array, weight: jax.Array) -> jax.Array:
    """The L1 error of the marginal that a relaxed update corrected. A common factor only changes the total mass."""
    step = jnp.log(new / old) / (weight * tau)
    return mass @ jnp.abs(jnp.expm1(jnp.minimum(mass @ step - step, 20)))


def _relax(old: jax.Array, new: jax.Array, weight: jax.Array) -> jax.Array:
    """Over-relax an update. Overshooting a large step diverges, so only a step's small part is amplified."""
    return new * jnp.clip(new / old, 0.6, 1 / 0.6) ** (weight - 1)


@jax.jit
def _conditional(
    cost: jax.Array, log_b: jax.Array, g: jax.Array, shape: jax.Array, epsilon: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each row's law, entropy and soft minimum."""
    logits = jnp.where(jnp.arange(len(g)) < shape[1], g / epsilon + log_b, -1e30) - cost / epsilon
    top = logits.max(axis=1, keepdims=True)
    # Dropping what is negligible keeps subnormal numbers, which are slow, out of later products.
    rows = jnp.where(logits - top > -30, jnp.exp(logits - top), 0)
    total = rows @ jnp.ones(len(g))
    entropy = jnp.log(total) - (rows * (logits - top)).sum(axis=1) / total
    return rows / total[:, None], entropy, -top[:, 0] - jnp.log(total)
