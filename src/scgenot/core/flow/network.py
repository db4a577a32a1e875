"""The Flax modules: what each kind of network computes from its weights, and its loss."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from scgenot.core.flow.layouts import (
    FREQUENCIES,
    PAPER_DEPTH,
    PAPER_FREQUENCIES,
    PAPER_REWEIGHTING_DEPTH,
    Weights,
)

# Standard deviations beyond which an input of the velocity saturates; no real target cell lies farther out.
_SATURATION = 8.0
# Damps the output layer of our own networks, which predict small corrections.
_OUTPUT_SCALE = 0.3
# Soft bounds on the logarithms of positive outputs, which keep them finite.
_MAX_LOG_SPREAD = 4
_MAX_LOG_WEIGHT = 12


class Dense(nnx.Module):  # type: ignore[misc]
    """An affine layer whose matrix product may be taken in bfloat16."""

    def __init__(self, kernel: jax.Array, bias: jax.Array, bfloat16: bool) -> None:
        self.kernel = nnx.Param(kernel)
        self.bias = nnx.Param(bias)
        self.bfloat16 = bfloat16

    def __call__(self, x: jax.Array) -> jax.Array:
        """Apply the layer. The result is float32 either way."""
        dtype = jnp.bfloat16 if self.bfloat16 else jnp.float32
        # By default a GPU rounds the factors of a float32 product to ten bits.
        precision = None if self.bfloat16 else "highest"
        x = x.astype(dtype)
        kernel = self.kernel[...].astype(dtype)
        product = jnp.matmul(x, kernel, precision=precision)
        return jnp.asarray(product.astype(jnp.float32) + self.bias[...])


class Network(nnx.Module):  # type: ignore[misc]
    """Named dense layers, built from given weights."""

    def __init__(self, weights: Weights, bfloat16: bool = False) -> None:
        layers = {}
        for key, kernel in weights.items():
            if key.endswith(".kernel"):
                name = key.removesuffix(".kernel")
                layers[name] = Dense(kernel, weights[f"{name}.bias"], bfloat16)
        self.layers = nnx.Dict(layers)

    def loss(self, *batch: jax.Array) -> jax.Array:
        """The mean loss of a minibatch."""
        raise NotImplementedError

    def _residual_output(self, hidden: jax.Array) -> jax.Array:
        """The residual layers, and then the output layer."""
        for name in sorted(self.layers):
            if name.startswith("hidden"):
                hidden = hidden + nnx.silu(self.layers[name](hidden))
        return jnp.asarray(self.layers["output"](hidden))

    def _mlp(self, name: str, hidden: jax.Array, depth: int) -> jax.Array:
        """The plain stack of layers with this name."""
        for index in range(depth):
            hidden = nnx.silu(self.layers[f"{name}{index}"](hidden))
        return hidden


def time_features(t: jax.Array, frequencies: int) -> jax.Array:
    """Sines and cosines of the time. The lowest makes half a turn, so that no two times look alike."""
    angles = t[..., None] * (jnp.pi * jnp.arange(1, frequencies + 1))
    return jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1)


def _bounded_exp(log_value: jax.Array, bound: float) -> jax.Array:
    """The exponential, with its argument softly clipped to within `bound` of zero."""
    return jnp.exp(bound * jnp.tanh(log_value / bound))


def _saturate(x: jax.Array) -> jax.Array:
    """Close to the identity near zero, and never beyond the saturation."""
    return x * jax.lax.rsqrt(1 + (x / _SATURATION) ** 2)


class Head(Network):
    """Corrects the linear fit: predicts the mean and the spread of each dimension of its whitened residual."""

    def __call__(self, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and the standard deviation, each shaped cells by dimensions."""
        hidden = nnx.silu(self.layers["input"](inputs))
        output = self._residual_output(hidden) * _OUTPUT_SCALE
        mean, log_spread = jnp.split(output, 2, axis=-1)
        return mean, _bounded_exp(log_spread, _MAX_LOG_SPREAD)

    def loss(self, *batch: jax.Array) -> jax.Array:
        """Least at the true mean and spread, like a Gaussian likelihood, but not ruled by cells of a tiny spread."""
        inputs, true_mean, true_variance, importance = batch
        mean, spread = self(inputs)
        squared_error = true_variance + (mean - true_mean) ** 2
        return (importance * (spread + squared_error / spread)).mean() / 2


class Reweighting(Network):
    """A reweighting function, eta or xi: the positive factor by which the plan changes a cell's weight."""

    def __call__(self, inputs: jax.Array) -> jax.Array:
        """One factor for each cell."""
        hidden = nnx.silu(self.layers["input"](inputs))
        log_weight = self._residual_output(hidden)[..., 0] * _OUTPUT_SCALE
        return _bounded_exp(log_weight, _MAX_LOG_WEIGHT)

    def loss(self, *batch: jax.Array) -> jax.Array:
        """Poisson deviance: it has the minimiser of least squares, and keeps its gradient near a factor of 0."""
        inputs, true_weight = batch
        weight = self(inputs)
        return (weight - true_weight * jnp.log(weight)).mean()


class Velocity(Network):
    """The velocity field that carries noise to the residual which the head leaves, in units of the head's spread.

    The straight path (1 - t) z + t y, divided by its own standard deviation, is a quarter circle. On it a standard
    normal target needs no velocity at all, so the network learns only how the conditional differs from a Gaussian.
    """

    @staticmethod
    def path(t: jax.Array, noise: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The state at time `t` on the way from `noise` to `target`, and the velocity there."""
        cos = jnp.cos(t * jnp.pi / 2)
        sin = jnp.sin(t * jnp.pi / 2)
        state = cos * noise + sin * target
        velocity = jnp.pi / 2 * (cos * target - sin * noise)
        return state, velocity

    def embed(self, inputs: jax.Array, spread: jax.Array) -> jax.Array:
        """The embedding of the condition: the part of the computation that is the same at every time."""
        condition = jnp.concatenate([inputs, spread], axis=-1)
        embedding = self.layers["condition"](condition)
        # A shallow velocity lacks the second layer.
        if "embedding" in self.layers:
            embedding = self.layers["embedding"](nnx.silu(embedding))
        return jnp.asarray(embedding)

    def __call__(
        self, t: jax.Array, state: jax.Array, embedding: jax.Array, centre: jax.Array, spread: jax.Array
    ) -> jax.Array:
        """The velocity at `state`, for cells whose Gaussians have this `centre` and `spread`."""
        # The network also sees where the state lies among the targets, whose clusters all conditions share.
        position = centre + spread * state * jnp.sin(t * jnp.pi / 2)[..., None]
        # Bounded inputs give a bounded velocity, so that no sample can run away.
        state = _saturate(state)
        position = _saturate(position)

        hidden = self.layers["input"](jnp.concatenate([state, position], axis=-1))
        hidden = hidden + embedding
        hidden = hidden + self.layers["time"](time_features(t, FREQUENCIES))
        output = self._residual_output(nnx.silu(hidden)) * _OUTPUT_SCALE
        shift, gain = jnp.split(output, 2, axis=-1)
        return shift + gain * state

    def loss(self, *batch: jax.Array) -> jax.Array:
        """The conditional flow matching loss (Lipman et al. 2023)."""
        inputs, centre, spread, t, noise, target, importance = batch
        state, true_velocity = self.path(t[:, None], noise, target)
        embedding = self.embed(inputs, spread)
        error = self(t, state, embedding, centre, spread) - true_velocity
        return (importance * error**2).mean()


class PaperVelocity(Velocity):
    """The published velocity, on the straight path: a block each for time, condition and state, then a joint one."""

    @staticmethod
    def path(t: jax.Array, noise: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The state at time `t` on the way from `noise` to `target`, and the velocity there."""
        state = (1 - t) * noise + t * target
        return state, target - noise

    def embed(self, inputs: jax.Array, spread: jax.Array) -> jax.Array:
        """The condition's block."""
        return self._mlp("condition", inputs, PAPER_DEPTH)

    def __call__(
        self, t: jax.Array, state: jax.Array, embedding: jax.Array, centre: jax.Array, spread: jax.Array
    ) -> jax.Array:
        """The velocity at `state`. This network has no use for `centre` and `spread`."""
        time_embedding = self._mlp("time", time_features(t, PAPER_FREQUENCIES), PAPER_DEPTH)
        time_embedding = jnp.broadcast_to(time_embedding, embedding.shape)
        state_embedding = self._mlp("state", state, PAPER_DEPTH)
        joint = jnp.concatenate([time_embedding, embedding, state_embedding], axis=-1)
        hidden = self._mlp("joint", joint, PAPER_DEPTH)
        return jnp.asarray(self.layers["output"](hidden))


class PaperReweighting(Reweighting):
    """The published reweighting network: five layers of 128 and a softplus, fitted by least squares."""

    def __call__(self, inputs: jax.Array) -> jax.Array:
        """One factor for each cell."""
        hidden = self._mlp("hidden", inputs, PAPER_REWEIGHTING_DEPTH)
        output = self.layers["output"](hidden)[..., 0]
        return jnp.asarray(nnx.softplus(output))

    def loss(self, *batch: jax.Array) -> jax.Array:
        """The mean squared error."""
        inputs, true_weight = batch
        return ((self(inputs) - true_weight) ** 2).mean()


#: The module of each kind of network. The kinds are spelt as in model files.
KINDS: dict[str, Any] = {
    "head": Head,
    "rescaling": Reweighting,
    "velocity": Velocity,
    "shallow_velocity": Velocity,
    "paper_rescaling": PaperReweighting,
    "paper_velocity": PaperVelocity,
}
