"""The networks as plain data: the sizes of their layers, and their weights.

The names of the weights are our own and not Flax's, because they are what a model file holds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from scgenot._records import record

#: The arrays ``"<layer>.kernel"`` and ``"<layer>.bias"`` of each layer.
Weights = dict[str, Any]
#: The name and shape of each weight, in the order in which they form one vector.
Shapes = tuple[tuple[str, tuple[int, ...]], ...]

#: Residual layers. With the linear fit and the head before it, the flow has little left to learn.
DEPTH = 3
#: Frequencies of the time embedding. The path is smooth in time, so a few suffice.
FREQUENCIES = 8

# The published networks (Klein et al. 2024).
PAPER_DEPTH = 8
PAPER_FREQUENCIES = 128
PAPER_REWEIGHTING_DEPTH = 5
_PAPER_REWEIGHTING_WIDTH = 128


class Layer(NamedTuple):
    """The size of a dense layer, and the scale of its initial weights."""

    n_inputs: int
    n_outputs: int
    gain: float = 1.0


class NetworkSpec(NamedTuple):
    """What a compiled program must know of a network, which is all but the values of its weights."""

    kind: str
    shapes: Shapes
    bfloat16: bool


@record("network")
class NetworkWeights:
    """A network's `kind`, as in :func:`layout`, and its weights."""

    kind: str
    weights: Weights

    def flatten(self, bfloat16: bool = False) -> tuple[NetworkSpec, np.ndarray]:
        """The network's form, and its weights as one vector, which makes a program quick to compile and to call."""
        names = sorted(self.weights)
        shapes = tuple((name, tuple(self.weights[name].shape)) for name in names)
        flat_weights = np.concatenate([self.weights[name].ravel() for name in names])
        return NetworkSpec(kind=self.kind, shapes=shapes, bfloat16=bfloat16), flat_weights


def unflatten(flat_weights: Any, shapes: Shapes) -> Weights:
    """The named weights that :meth:`NetworkWeights.flatten` made this vector of."""
    weights = {}
    start = 0
    for name, shape in shapes:
        stop = start + math.prod(shape)
        weights[name] = flat_weights[start:stop].reshape(shape)
        start = stop
    return weights


def is_velocity(kind: str) -> bool:
    """Whether this kind of network is a velocity field."""
    return kind.endswith("velocity")


def layout(kind: str, n_inputs: int, n_outputs: int, width: int) -> dict[str, Layer]:
    """The layers of a network, by name.

    Parameters
    ----------
    kind
        ``"head"``, ``"velocity"``, ``"shallow_velocity"`` or ``"rescaling"`` (a reweighting function), or the
        published ``"paper_velocity"`` or ``"paper_rescaling"``.
    n_inputs, n_outputs
        The dimensions of the condition and of the target.
    width
        Units in a hidden layer.
    """
    if kind == "paper_rescaling":
        return _paper_reweighting_layout(n_inputs)
    if kind == "paper_velocity":
        return _paper_velocity_layout(n_inputs, n_outputs, width)

    depth = DEPTH
    if kind == "velocity":
        layers = {
            "condition": Layer(n_inputs + n_outputs, width),
            "embedding": Layer(width, width, gain=0.5),
        }
    elif kind == "shallow_velocity":
        layers = {"condition": Layer(n_inputs + n_outputs, width, gain=0.5)}
        depth = DEPTH - 1
    else:
        layers = {"input": Layer(n_inputs, width)}
    if is_velocity(kind):
        layers["time"] = Layer(2 * FREQUENCIES, width, gain=0.5)
        layers["input"] = Layer(2 * n_outputs, width)
    for index in range(depth):
        layers[f"hidden{index}"] = Layer(width, width, gain=0.7)
    # The last layer starts at zero, so that an untrained network changes nothing.
    output_size = 1 if kind == "rescaling" else 2 * n_outputs
    layers["output"] = Layer(width, output_size, gain=0.0)
    return layers


def _paper_reweighting_layout(n_inputs: int) -> dict[str, Layer]:
    width = _PAPER_REWEIGHTING_WIDTH
    layers = _mlp_layout("hidden", n_inputs, width, PAPER_REWEIGHTING_DEPTH)
    layers["output"] = Layer(width, 1)
    return layers


def _paper_velocity_layout(n_inputs: int, n_outputs: int, width: int) -> dict[str, Layer]:
    layers = _mlp_layout("time", 2 * PAPER_FREQUENCIES, width, PAPER_DEPTH)
    layers |= _mlp_layout("condition", n_inputs, width, PAPER_DEPTH)
    layers |= _mlp_layout("state", n_outputs, width, PAPER_DEPTH)
    layers |= _mlp_layout("joint", 3 * width, width, PAPER_DEPTH)
    layers["output"] = Layer(width, n_outputs)
    return layers


def _mlp_layout(name: str, n_inputs: int, width: int, depth: int) -> dict[str, Layer]:
    layers = {f"{name}0": Layer(n_inputs, width)}
    for index in range(1, depth):
        layers[f"{name}{index}"] = Layer(width, width)
    return layers


def example_shapes(kind: str, n_inputs: int, n_outputs: int) -> list[tuple[int, ...]]:
    """The shape of one training example in each array that the loss of this kind of network takes."""
    condition = (n_inputs,)
    point = (n_outputs,)
    scalar = ()
    if is_velocity(kind):
        return [condition, point, point, scalar, point, point, point]
    if kind == "head":
        return [condition, point, point, point]
    return [condition, scalar]


def untrained(kind: str, n_inputs: int, n_outputs: int, width: int, rng: np.random.Generator) -> NetworkWeights:
    """A network with random weights. The arguments are those of :func:`layout`."""
    weights = {}
    for name, layer in layout(kind, n_inputs, n_outputs, width).items():
        kernel_scale = layer.gain / np.sqrt(layer.n_inputs)
        kernel = kernel_scale * rng.standard_normal((layer.n_inputs, layer.n_outputs))
        bias = layer.gain / 2 * rng.standard_normal(layer.n_outputs)
        weights[f"{name}.kernel"] = kernel.astype(np.float32)
        weights[f"{name}.bias"] = bias.astype(np.float32)
    return NetworkWeights(kind=kind, weights=weights)
