"""The networks. Each is built from a flat dictionary of weights, whose names are ours and are what gets saved."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from scgenot._records import record

Weights = dict[str, Any]
Layout = dict[str, tuple[int, int, float]]

# Residual layers. With the linear fit and the head before it, the flow has little left to learn.
_DEPTH = 3
# Standard deviations beyond which an input saturates; no real partner lies farther out.
_REACH = 8.0
# The path is smooth in time, so a few suffice.
_FREQUENCIES = 8
# Those of Klein et al. 2024.
_PAPER_DEPTH, _PAPER_FREQUENCIES = 8, 128


class Dense(nnx.Module):  # type: ignore[misc]
    """An affine layer whose product may be taken in bfloat16."""

    def __init__(self, kernel: jax.Array, bias: jax.Array, bfloat16: bool) -> None:
        self.kernel, self.bias, self.bfloat16 = nnx.Param(kernel), nnx.Param(bias), bfloat16

    def __call__(self, x: jax.Array) -> jax.Array:
        """Apply the layer."""
        dtype = jnp.bfloat16 if self.bfloat16 else jnp.float32
        return jnp.asarray((x.astype(dtype) @ self.kernel[...].astype(dtype)).astype(jnp.float32) + self.bias[...])


class Network(nnx.Module):  # type: ignore[misc]
    """Named dense layers."""

    def __init__(self, weights: Weights, bfloat16: bool = False) -> None:
        names = [name.removesuffix(".kernel") for name in weights if name.endswith(".kernel")]
        self.layers = nnx.Dict({n: Dense(weights[f"{n}.kernel"], weights[f"{n}.bias"], bfloat16) for n in names})

    @staticmethod
    def layout(n_inputs: int, n_outputs: int, width: int) -> Layout:
        """Each layer's inputs, outputs and initial gain."""
        raise NotImplementedError

    def loss(self, *batch: jax.Array) -> jax.Array:
        """The mean loss of a minibatch."""
        raise NotImplementedError

    @classmethod
    def initial_weights(cls, n_inputs: int, n_outputs: int, width: int, rng: np.random.Generator) -> Weights:
        """Random weights, drawn on the host so that nothing is compiled for them."""
        weights = {}
        for name, (rows, columns, gain) in cls.layout(n_inputs, n_outputs, width).items():
            weights[f"{name}.kernel"] = (gain / np.sqrt(rows) * rng.standard_normal((rows, columns))).astype(np.float32)
            weights[f"{name}.bias"] = (gain / 2 * rng.standard_normal(columns)).astype(np.float32)
        return weights

    def _residual(self, h: jax.Array) -> jax.Array:
        for depth in range(_DEPTH):
            h = h + nnx.silu(self.layers[f"hidden{depth}"](h))
        return h

    def _chain(self, name: str, h: jax.Array, depth: int) -> jax.Array:
        for index in range(depth):
            h = nnx.silu(self.layers[f"{name}{index}"](h))
        return h


def _hidden(width: int) -> Layout:
    return {f"hidden{depth}": (width, width, 0.7) for depth in range(_DEPTH)}


def _chained(name: str, n_inputs: int, width: int, depth: int) -> Layout:
    return {f"{name}{index}": (width if index else n_inputs, width, 1.0) for index in range(depth)}


def time_features(t: jax.Array, frequencies: int) -> jax.Array:
    """Sines and cosines of the time. The lowest makes half a turn, so that no two times look alike."""
    angles = t[..., None] * (jnp.pi * jnp.arange(1, frequencies + 1))
    return jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1)


class Head(Network):
    """Corrects the linear fit: the mean and the spread of each dimension of its whitened residual."""

    @staticmethod
    def layout(n_inputs: int, n_outputs: int, width: int) -> Layout:
        """The last layer starts at zero, where the head changes nothing."""
        return {"input": (n_inputs, width, 1.0), **_hidden(width), "output": (width, 2 * n_outputs, 0.0)}

    def __call__(self, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and the spread."""
        h = self._residual(nnx.silu(self.layers["input"](inputs)))
        mean, log_spread = jnp.split(self.layers["output"](h) * 0.3, 2, axis=-1)
        return mean, jnp.exp(4 * jnp.tanh(log_spread / 4))

    def loss(self, *batch: jax.Array) -> jax.Array:
        """Least at the true mean and spread, like a likelihood, but not ruled by cells of a tiny spread."""
        inputs, true_mean, variance, importance = batch
        mean, spread = self(inputs)
        return (importance * (spread + (variance + (mean - true_mean) ** 2) / spread)).mean() / 2


class Rescaling(Network):
    """A positive function of a cell: how much its mass grows."""

    @staticmethod
    def layout(n_inputs: int, n_outputs: int, width: int) -> Layout:
        """The last layer starts at zero, where every weight is 1."""
        return {"input": (n_inputs, width, 1.0), **_hidden(width), "output": (width, 1, 0.0)}

    def __call__(self, inputs: jax.Array) -> jax.Array:
        """The weights."""
        h = self._residual(nnx.silu(self.layers["input"](inputs)))
        return jnp.exp(12 * jnp.tanh(self.layers["output"](h)[..., 0] * 0.3 / 12))

    def loss(self, *batch: jax.Array) -> jax.Array:
        """Poisson deviance: it has the minimiser of least squares, and keeps its gradient where mass vanishes."""
        inputs, weight = batch
        predicted = self(inputs)
        return (predicted - weight * jnp.log(predicted)).mean()


class Velocity(Network):
    """Carries noise to the residual that the head leaves, in units of the head's spread.

    The straight path (1 - t) z + t y, divided by its own standard deviation, is a quarter circle. On it a standard
    normal target needs no velocity at all, so the network learns only how the conditional differs from a Gaussian.
    """

    @staticmethod
    def layout(n_inputs: int, n_outputs: int, width: int) -> Layout:
        """The last layers start at zero, where the flow is the identity."""
        return {
            "condition": (n_inputs + n_outputs, width, 1.0),
            "embedding": (width, width, 0.5),
            "time": (2 * _FREQUENCIES, width, 0.5),
            "input": (2 * n_outputs, width, 1.0),
            **_hidden(width),
            "output": (width, 2 * n_outputs, 0.0),
        }

    @staticmethod
    def path(t: jax.Array, noise: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The state at time `t` between noise and its end, and the velocity there."""
        cos, sin = jnp.cos(t * jnp.pi / 2), jnp.sin(t * jnp.pi / 2)
        return cos * noise + sin * end, jnp.pi / 2 * (cos * end - sin * noise)

    def embed(self, inputs: jax.Array, spread: jax.Array) -> jax.Array:
        """The part of the computation that is the same at every time."""
        return jnp.asarray(
            self.layers["embedding"](nnx.silu(self.layers["condition"](jnp.concatenate([inputs, spread], axis=-1))))
        )

    def __call__(self, t: jax.Array, state: jax.Array, embedding: jax.Array, *place: jax.Array) -> jax.Array:
        """The velocity. It also sees where the state lies among the targets, whose clusters all conditions share."""
        centre, spread = place
        position = centre + spread * state * jnp.sin(t * jnp.pi / 2)[..., None]
        # Bounded inputs give a bounded velocity, so that no sample can run away.
        state, position = (part * jax.lax.rsqrt(1 + (part / _REACH) ** 2) for part in (state, position))
        h = self.layers["input"](jnp.concatenate([state, position], axis=-1))
        h = nnx.silu(h + embedding + self.layers["time"](time_features(t, _FREQUENCIES)))
        shift, gain = jnp.split(self.layers["output"](self._residual(h)) * 0.3, 2, axis=-1)
        return shift + gain * state

    def loss(self, *batch: jax.Array) -> jax.Array:
        """The flow-matching regression."""
        inputs, centre, spread, t, noise, end, importance = batch
        state, wanted = self.path(t[:, None], noise, end)
        error = self(t, state, self.embed(inputs, spread), centre, spread) - wanted
        return (importance * error**2).mean()


class PaperVelocity(Velocity):
    """The published network, on the straight path: a block each for time, condition and state, then a joint one."""

    @staticmethod
    def layout(n_inputs: int, n_outputs: int, width: int) -> Layout:
        """Four blocks of eight layers."""
        sizes = {"time": 2 * _PAPER_FREQUENCIES, "condition": n_inputs, "state": n_outputs, "joint": 3 * width}
        blocks = (_chained(name, size, width, _PAPER_DEPTH) for name, size in sizes.items())
        return {name: layer for block in blocks for name, layer in block.items()} | {"output": (width, n_outputs, 1.0)}

    @staticmethod
    def path(t: jax.Array, noise: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The state at time `t` between noise and its end, and the velocity there."""
        return (1 - t) * noise + t * end, end - noise

    def embed(self, inputs: jax.Array, spread: jax.Array) -> jax.Array:
        """The condition's block."""
        return self._chain("condition", inputs, _PAPER_DEPTH)

    def __call__(self, t: jax.Array, state: jax.Array, embedding: jax.Array, *place: jax.Array) -> jax.Array:
        """The velocity."""
        time = jnp.broadcast_to(
            self._chain("time", time_features(t, _PAPER_FREQUENCIES), _PAPER_DEPTH), embedding.shape
        )
        joint = jnp.concatenate([time, embedding, self._chain("state", state, _PAPER_DEPTH)], axis=-1)
        return jnp.asarray(self.layers["output"](self._chain("joint", joint, _PAPER_DEPTH)))


class PaperRescaling(Rescaling):
    """The published rescaling network: five layers of 128 and a softplus, fitted by least squares."""

    @staticmethod
    def layout(n_inputs: int, n_outputs: int, width: int) -> Layout:
        """The width is the paper's."""
        return _chained("hidden", n_inputs, 128, 5) | {"output": (128, 1, 1.0)}

    def __call__(self, inputs: jax.Array) -> jax.Array:
        """The weights."""
        return jnp.asarray(nnx.softplus(self.layers["output"](self._chain("hidden", inputs, 5))[..., 0]))

    def loss(self, *batch: jax.Array) -> jax.Array:
        """The squared error."""
        inputs, weight = batch
        return ((self(inputs) - weight) ** 2).mean()


KINDS: dict[str, Any] = {
    "head": Head,
    "rescaling": Rescaling,
    "velocity": Velocity,
    "paper_rescaling": PaperRescaling,
    "paper_velocity": PaperVelocity,
}


@record("network")
class Trained:
    """A network as data: a key of `KINDS`, and its weights."""

    kind: str
    weights: Weights
