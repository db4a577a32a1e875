"""The fitted conditional flow: its means, samples and densities."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scgenot._records import record
from scgenot.core.devices import map_rows, use_bfloat16
from scgenot.core.linear import LinearFit, Scaler
from scgenot.core.network import KINDS, Trained, Weights

#: The exact divergence costs a pass for each dimension, and its estimate this many passes.
EXACT_DIVERGENCE_DIMENSIONS = 16
# Rows of a compiled call: enough for efficient products, and few enough to stay in the cache and to pad cheaply.
_ROWS = 2048
# A density carries 16 probes for each row.
_DENSITY_ROWS = 256
# Tens of megabytes of samples.
_SAMPLES_AT_ONCE = 2**16
# In mirrored pairs, these give a mean to about a twentieth of the spread.
_MEAN_SAMPLES = 64


def evaluate(network: Trained, inputs: np.ndarray) -> Any:
    """The output of a head or a rescaling network."""
    return map_rows(partial(_forward, network.kind), network.weights, (inputs,), _ROWS)


def locate(linear: LinearFit, head: Trained | None, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the spread of each cell's conditional, in the linear fit's coordinates."""
    centre = inputs @ linear.slopes
    if head is None:
        return centre, np.broadcast_to(linear.spread, centre.shape)
    mean, spread = evaluate(head, inputs)
    # Only halfway to the head's spread: at the full one, a cell's rare second fate would lie too far out to learn.
    return centre + linear.spread * mean, linear.spread * np.sqrt(spread)


@record("flow")
class Flow:
    """Noise, carried by `velocity`, then scaled and shifted to the Gaussian that `linear` and `head` give a cell."""

    scaler: Scaler
    linear: LinearFit
    head: Trained | None
    velocity: Trained
    ode_steps: int
    precision: str

    @property
    def is_gaussian(self) -> bool:
        """Whether the velocity is zero, because training gained nothing over the Gaussian."""
        return not any(self.velocity.weights[f"output.{part}"].any() for part in ("kernel", "bias"))

    def mean(self, condition: np.ndarray) -> np.ndarray:
        """The conditional means: the head's, or without one the average over a fixed set of noises."""
        if self.head is None:
            noise = np.random.default_rng(0).standard_normal((_MEAN_SAMPLES // 2, len(self.linear.spread)), np.float32)
            ends = (self.push(condition, np.tile(z, (len(condition), 1, 1)))[:, 0] for z in np.vstack([noise, -noise]))
            return np.asarray(sum(ends) / np.float32(_MEAN_SAMPLES))
        parts = (condition[start : start + _SAMPLES_AT_ONCE] for start in range(0, len(condition), _SAMPLES_AT_ONCE))
        return np.vstack([self.linear.decode(locate(self.linear, self.head, self.scaler(part))[0]) for part in parts])

    def sample(self, condition: np.ndarray, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Samples from fresh noise, shaped cells by samples by dimensions."""
        samples = np.empty((len(condition), n_samples, len(self.linear.spread)), np.float32)
        step = max(1, _SAMPLES_AT_ONCE // n_samples)
        for start in range(0, len(condition), step):
            part = samples[start : start + step]
            part[:] = self.push(condition[start : start + step], rng.standard_normal(part.shape, np.float32))
        return samples

    def push(self, condition: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Where the flow takes `noise`, which is shaped cells by samples by dimensions."""
        inputs = self.scaler(condition)
        centre, spread = locate(self.linear, self.head, inputs)
        if self.is_gaussian:
            return self.linear.decode(centre[:, None] + spread[:, None] * noise)
        rows = tuple(np.repeat(array, noise.shape[1], axis=0) for array in (inputs, centre, spread))
        function = partial(_sample, self.velocity.kind, use_bfloat16(self.precision), np.int32(self.ode_steps))
        ends = map_rows(function, self.velocity.weights, (*rows, noise.reshape(-1, noise.shape[2])), _ROWS)
        return self.linear.decode(ends).reshape(noise.shape)

    def log_prob(self, condition: np.ndarray, y: np.ndarray, exact: bool, rng: np.random.Generator) -> np.ndarray:
        """The log density of each row of `y`, with the exact divergence or Hutchinson's estimate of it."""
        q, parts = y.shape[1], []
        function = partial(_log_density, self.velocity.kind, np.int32(max(12, 2 * self.ode_steps)))
        for start in range(0, len(y), _ROWS):
            inputs = self.scaler(condition[start : start + _ROWS])
            centre, spread = locate(self.linear, self.head, inputs)
            end = np.clip((self.linear.encode(y[start : start + _ROWS]) - centre) / spread, -1e4, 1e4)
            if exact:
                probes = np.broadcast_to(np.sqrt(q) * np.eye(q), (len(end), q, q))
            else:
                probes = rng.choice([-1.0, 1.0], (len(end), EXACT_DIVERGENCE_DIMENSIONS, q))
            arrays = (inputs, centre, spread, end, probes.astype(np.float32))
            density = map_rows(function, self.velocity.weights, arrays, _DENSITY_ROWS)
            parts.append(density - np.log(spread).sum(axis=1) - np.float32(q * np.log(self.linear.scale)))
        return np.concatenate(parts)


@partial(jax.jit, static_argnums=0)
def _forward(kind: str, weights: Weights, inputs: jax.Array) -> Any:
    return KINDS[kind](weights)(inputs)


@partial(jax.jit, static_argnums=(0, 1))
def _sample(kind: str, bfloat16: bool, n_steps: jax.Array, weights: Weights, *rows: jax.Array) -> jax.Array:
    inputs, centre, spread, noise = rows
    network = KINDS[kind](weights, bfloat16)
    embedding, dt = network.embed(inputs, spread), 1 / n_steps.astype(jnp.float32)

    def half_step(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """One evaluation of the midpoint rule: with a single one in the loop, it compiles in half the time."""
        start, probe = carry
        velocity = network(index * dt / 2, probe, embedding, centre, spread)
        moved = start + jnp.where(index % 2 == 0, dt / 2, dt) * velocity
        return jnp.where(index % 2 == 0, start, moved), moved

    return jnp.asarray(centre + spread * jax.lax.fori_loop(0, 2 * n_steps, half_step, (noise, noise))[0])


@partial(jax.jit, static_argnums=0)
def _log_density(kind: str, n_steps: jax.Array, weights: Weights, *rows: jax.Array) -> jax.Array:
    inputs, centre, spread, end, probes = rows
    network = KINDS[kind](weights)
    dt = 1 / n_steps.astype(jnp.float32)

    def step_back(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        state, total = carry
        t = 1 - index * dt
        middle = state - dt / 2 * network(t, state, embedding, centre, spread)
        velocity, tangent = jax.linearize(lambda point: network(t - dt / 2, point, embedding, centre, spread), middle)
        divergence = (jax.vmap(tangent, 1, 1)(probes) * probes).sum(axis=2).mean(axis=1)
        # Far from every target the network extrapolates, and the way back may run off to infinity.
        return jnp.clip(state - dt * velocity, -1e4, 1e4), total + dt * jnp.clip(divergence, -1e4, 1e4)

    with jax.default_matmul_precision("highest"):
        embedding = network.embed(inputs, spread)
        noise, total = jax.lax.fori_loop(0, n_steps, step_back, (end, jnp.zeros(len(end), jnp.float32)))
    return jnp.asarray(jax.scipy.stats.norm.logpdf(noise).sum(axis=1) - total)
