"""The functions that are compiled. Only :mod:`scgenot.core.compiled` imports them, when it has none in its cache.

Each takes the form of a network as its first argument, which is static, and arrays as the others.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from scgenot.core.flow.layouts import NetworkSpec, Weights, unflatten
from scgenot.core.flow.network import KINDS

_CLIP_GRADIENT = optax.clip_by_global_norm(1.0)
# A short memory of the gradients' size suits runs of a thousand steps.
_ADAM = optax.scale_by_adam(b2=0.99)
# Far from every target the network extrapolates, and the way back to noise may run off to infinity.
_MAX_MAGNITUDE = 1e4


def _network(spec: NetworkSpec, weights: Weights) -> Any:
    return KINDS[spec.kind](weights, spec.bfloat16)


def train_steps(
    spec: NetworkSpec,
    state: Any,
    batches: Any,
    n_steps: jax.Array,
    learning_rates: jax.Array,
    settings: Any,
) -> Any:
    """Take AdamW steps, and return the new state and the mean loss.

    Parameters
    ----------
    state
        The flat weights, their exponential moving average, and Adam's count and two moments.
    batches
        The arrays that the loss takes, each with a leading axis of steps.
    n_steps, learning_rates
        How many of those minibatches are used, and the learning rate of each.
    settings
        The weight decay, and the decay of the moving average.
    """
    weight_decay, average_decay = settings

    def step(index: jax.Array, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        (flat_weights, average, *adam_state), mean_loss = carry
        batch = [array[index] for array in batches]

        def loss_of(weights: Weights) -> Any:
            return _network(spec, weights).loss(*batch)

        loss, gradients = jax.value_and_grad(loss_of)(unflatten(flat_weights, spec.shapes))
        gradient, _ = ravel_pytree(gradients)
        gradient, _ = _CLIP_GRADIENT.update(gradient, optax.EmptyState())
        update, adam_state = _ADAM.update(gradient, optax.ScaleByAdamState(*adam_state))
        flat_weights = flat_weights - learning_rates[index] * (update + weight_decay * flat_weights)
        average = average_decay * average + (1 - average_decay) * flat_weights
        return (flat_weights, average, *adam_state), mean_loss + loss / n_steps

    return jax.lax.fori_loop(0, n_steps, step, (state, jnp.float32(0)))


def forward(spec: NetworkSpec, flat_weights: jax.Array, inputs: jax.Array) -> Any:
    """The output of a head or of a reweighting network."""
    network = _network(spec, unflatten(flat_weights, spec.shapes))
    return network(inputs)


def sample(
    spec: NetworkSpec,
    flat_weights: jax.Array,
    n_steps: jax.Array,
    rule: jax.Array,
    inputs: jax.Array,
    centre: jax.Array,
    spread: jax.Array,
    noise: jax.Array,
) -> jax.Array:
    """Where the flow takes `noise`, in whitened units, by the first `n_steps` rows of the table of a `rule`."""
    network = _network(spec, unflatten(flat_weights, spec.shapes))
    embedding = network.embed(inputs, spread)

    def step(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        state, previous = carry
        t, of_current, of_previous, of_way = rule[index]
        current = network(t, state, embedding, centre, spread)
        state = state + of_current * current + of_previous * previous + of_way * (state - noise)
        return state, current

    end, _ = jax.lax.fori_loop(0, n_steps, step, (noise, jnp.zeros_like(noise)))
    return jnp.asarray(end)


def log_density(
    spec: NetworkSpec,
    flat_weights: jax.Array,
    n_steps: jax.Array,
    inputs: jax.Array,
    centre: jax.Array,
    spread: jax.Array,
    target: jax.Array,
    probes: jax.Array,
) -> jax.Array:
    """The log density of the whitened `target`, by the instantaneous change of variables (Chen et al. 2018).

    The flow is integrated back to noise. Its divergence is the mean of v'Jv over each row's `probes` v, which are
    shaped rows by probes by dimensions.
    """
    network = _network(spec, unflatten(flat_weights, spec.shapes))
    dt = 1 / n_steps.astype(jnp.float32)

    def velocity_at(t: jax.Array, point: jax.Array) -> Any:
        return network(t, point, embedding, centre, spread)

    def step_back(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        state, total_divergence = carry
        t = 1 - index * dt
        midpoint = state - dt / 2 * velocity_at(t, state)
        velocity, jvp = jax.linearize(lambda point: velocity_at(t - dt / 2, point), midpoint)
        products = jax.vmap(jvp, in_axes=1, out_axes=1)(probes)
        divergence = (products * probes).sum(axis=2).mean(axis=1)
        state = _clip(state - dt * velocity)
        return state, total_divergence + dt * _clip(divergence)

    with jax.default_matmul_precision("highest"):
        embedding = network.embed(inputs, spread)
        start = (target, jnp.zeros(len(target), jnp.float32))
        noise, total_divergence = jax.lax.fori_loop(0, n_steps, step_back, start)
    noise_log_density = jax.scipy.stats.norm.logpdf(noise).sum(axis=1)
    return jnp.asarray(noise_log_density - total_divergence)


def _clip(values: jax.Array) -> jax.Array:
    return jnp.clip(values, -_MAX_MAGNITUDE, _MAX_MAGNITUDE)
