"""The fitted functions of a cell: the conditional flow with its means, samples and densities, and the reweighting."""

import math
from functools import partial
from typing import Any

import numpy as np

from scgenot._records import record
from scgenot.core import compiled
from scgenot.core.devices import map_rows, use_bfloat16
from scgenot.core.flow.integration import Rule
from scgenot.core.flow.layouts import NetworkWeights, is_velocity
from scgenot.core.flow.linear import LinearFit, Scaler

#: The exact divergence costs a pass for each dimension, and Hutchinson's estimate this many passes.
EXACT_DIVERGENCE_DIMENSIONS = 16

# Rows of a compiled call: enough for efficient products, and few enough to stay in the cache and to pad cheaply.
_CHUNK_ROWS = 2048
# Fewer for a density, which carries 16 probes for each row.
_DENSITY_CHUNK_ROWS = 256
# A density takes twice the sampler's steps, and at least this many.
_MIN_DENSITY_STEPS = 12
# A density treats a point that lies more standard deviations out than this as if it lay here.
_MAX_WHITENED = 1e4
# Tens of megabytes of samples.
_SAMPLES_AT_ONCE = 2**16
# In antithetic pairs, these give a mean to about a twentieth of the spread.
_N_MEAN_SAMPLES = 64


def evaluate(network: NetworkWeights, inputs: np.ndarray) -> Any:
    """The output of a head or of a reweighting network."""
    spec, flat_weights = network.flatten()
    forward = partial(compiled.run, "forward", spec)
    return map_rows(forward, (flat_weights,), (inputs,), _CHUNK_ROWS)


def compile_prediction(network: NetworkWeights, n_inputs: int, n_outputs: int, bfloat16: bool) -> None:
    """Compile the program that predicts with a network of this form."""
    spec, flat_weights = network.flatten(bfloat16)
    inputs = np.empty((_CHUNK_ROWS, n_inputs), np.float32)
    if is_velocity(network.kind):
        points = np.empty((_CHUNK_ROWS, n_outputs), np.float32)
        constants = (flat_weights, np.int32(1), Rule.midpoint(1).table())
        rows = (inputs, points, points, points)
        compiled.program("sample", spec, *constants, *rows)
    else:
        compiled.program("forward", spec, flat_weights, inputs)


def conditional_gaussian(
    linear: LinearFit, head: NetworkWeights | None, inputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the spread of each cell's Gaussian, in the linear fit's coordinates."""
    centre = inputs @ linear.slopes
    if head is None:
        return centre, np.broadcast_to(linear.spread, centre.shape)
    residual_mean, residual_spread = evaluate(head, inputs)
    centre = centre + linear.spread * residual_mean
    # Only halfway to the head's spread: at the full one, a cell's rare second fate would lie too far out to learn.
    return centre, linear.spread * np.sqrt(residual_spread)


@record("flow")
class Flow:
    """The conditional distribution of the target, given a cell's condition.

    A sample is noise that `velocity` carries for `ode_steps` steps, and that is then scaled and shifted to the Gaussian
    which `linear` and `head` give the cell. Without a fitted `rule`, as in the files of format versions 1 and 2, the
    steps are those of the midpoint rule. Conditions are shaped cells by inputs.
    """

    scaler: Scaler
    linear: LinearFit
    head: NetworkWeights | None
    velocity: NetworkWeights
    ode_steps: int
    precision: str
    rule: Rule | None = None

    @property
    def n_inputs(self) -> int:
        """The columns of a condition."""
        return len(self.scaler.shift)

    @property
    def n_outputs(self) -> int:
        """The dimensions of the target."""
        return len(self.linear.spread)

    @property
    def is_gaussian(self) -> bool:
        """Whether the velocity is zero, because training gained nothing over the Gaussian."""
        weights = self.velocity.weights
        return not (weights["output.kernel"].any() or weights["output.bias"].any())

    def mean(self, condition: np.ndarray) -> np.ndarray:
        """The conditional means, shaped cells by dimensions."""
        if self.head is None:
            return self._monte_carlo_mean(condition)
        means = []
        for start in range(0, len(condition), _SAMPLES_AT_ONCE):
            inputs = self.scaler(condition[start : start + _SAMPLES_AT_ONCE])
            centre, _ = conditional_gaussian(self.linear, self.head, inputs)
            means.append(self.linear.decode(centre))
        return np.vstack(means)

    def sample(self, condition: np.ndarray, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Conditional samples from fresh noise, shaped cells by samples by dimensions."""
        samples = np.empty((len(condition), n_samples, self.n_outputs), np.float32)
        n_cells_at_once = max(1, _SAMPLES_AT_ONCE // n_samples)
        for start in range(0, len(condition), n_cells_at_once):
            cells = slice(start, start + n_cells_at_once)
            noise = rng.standard_normal(samples[cells].shape, np.float32)
            samples[cells] = self.push_forward(condition[cells], noise)
        return samples

    def push_forward(self, condition: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Where the flow takes `noise`. Both that and the result are shaped cells by samples by dimensions."""
        inputs = self.scaler(condition)
        centre, spread = conditional_gaussian(self.linear, self.head, inputs)
        whitened = noise
        if not self.is_gaussian:
            _, n_samples, n_dimensions = noise.shape
            cells = tuple(np.repeat(array, n_samples, axis=0) for array in (inputs, centre, spread))
            rule = self.rule or Rule.midpoint(self.ode_steps)
            whitened = self.integrate(rule, cells, noise.reshape(-1, n_dimensions)).reshape(noise.shape)
        samples = centre[:, None] + spread[:, None] * whitened
        return self.linear.decode(samples.reshape(-1, self.n_outputs)).reshape(noise.shape)

    def integrate(self, rule: Rule, cells: tuple[np.ndarray, ...], states: np.ndarray) -> np.ndarray:
        """Move whitened `states` by a rule. `cells` holds each state's inputs, and its Gaussian's centre and spread."""
        spec, flat_weights = self.velocity.flatten(use_bfloat16(self.precision))
        constants = (flat_weights, np.int32(len(rule.times)), rule.table())
        return np.asarray(map_rows(partial(compiled.run, "sample", spec), constants, (*cells, states), _CHUNK_ROWS))

    def log_prob(self, condition: np.ndarray, y: np.ndarray, exact: bool, rng: np.random.Generator) -> np.ndarray:
        """The log density of each row of `y`, with the exact divergence or Hutchinson's estimate of it."""
        spec, flat_weights = self.velocity.flatten()
        integrate = partial(compiled.run, "log_density", spec)
        n_steps = np.int32(max(_MIN_DENSITY_STEPS, 2 * self.ode_steps))
        log_scale = np.float32(self.n_outputs * np.log(self.linear.scale))

        log_densities = []
        for start in range(0, len(y), _CHUNK_ROWS):
            cells = slice(start, start + _CHUNK_ROWS)
            inputs = self.scaler(condition[cells])
            centre, spread = conditional_gaussian(self.linear, self.head, inputs)
            whitened = (self.linear.encode(y[cells]) - centre) / spread
            whitened = np.clip(whitened, -_MAX_WHITENED, _MAX_WHITENED)
            probes = _divergence_probes(len(whitened), self.n_outputs, exact, rng)

            rows = (inputs, centre, spread, whitened, probes)
            log_density = map_rows(integrate, (flat_weights, n_steps), rows, _DENSITY_CHUNK_ROWS)
            # The change of variables from whitened units to the target's.
            log_densities.append(log_density - np.log(spread).sum(axis=1) - log_scale)
        return np.concatenate(log_densities)

    def _monte_carlo_mean(self, condition: np.ndarray) -> np.ndarray:
        """The average over a fixed set of noises, for a flow without a head."""
        rng = np.random.default_rng(0)
        noises = rng.standard_normal((_N_MEAN_SAMPLES // 2, self.n_outputs), np.float32)
        total = np.zeros((len(condition), self.n_outputs), np.float32)
        for noise in np.vstack([noises, -noises]):
            noise_for_all = np.tile(noise, (len(condition), 1, 1))
            total += self.push_forward(condition, noise_for_all)[:, 0]
        return np.asarray(total / np.float32(_N_MEAN_SAMPLES))


def _divergence_probes(n_rows: int, n_dimensions: int, exact: bool, rng: np.random.Generator) -> np.ndarray:
    """Vectors v for each row, whose mean of v'Jv is the trace of a Jacobian J: exactly, or in expectation."""
    if exact:
        axes = np.sqrt(n_dimensions) * np.eye(n_dimensions)
        probes = np.broadcast_to(axes, (n_rows, n_dimensions, n_dimensions))
    else:
        probes = rng.choice([-1.0, 1.0], (n_rows, EXACT_DIVERGENCE_DIMENSIONS, n_dimensions))
    return probes.astype(np.float32)


@record("rescaler", saved_as={"max_weight": "most"})
class ReweightingFunction:
    """A fitted reweighting function, eta or xi. Without the cap `max_weight`, one odd cell could outweigh all."""

    scaler: Scaler
    network: NetworkWeights
    max_weight: float = math.inf

    def __call__(self, condition: np.ndarray) -> np.ndarray:
        """The factor by which each of these cells is reweighted."""
        weights = evaluate(self.network, self.scaler(condition))
        return np.asarray(np.minimum(weights, np.float32(self.max_weight)))
