"""From training pairs to networks: which examples each network is shown, and for how long."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scgenot.core.checkpoint import Checkpoint
from scgenot.core.compiled import in_background
from scgenot.core.devices import round_up_to_devices, use_bfloat16
from scgenot.core.flow.conditional import (
    Flow,
    ReweightingFunction,
    compile_prediction,
    conditional_gaussian,
)
from scgenot.core.flow.layouts import NetworkWeights, is_velocity, untrained
from scgenot.core.flow.linear import LinearFit, Scaler
from scgenot.core.flow.training import DrawExamples, History, Schedule, compile_training, train
from scgenot.core.options import Options, TrainingOptions
from scgenot.core.ot.coupling import TrainingCells
from scgenot.core.ot.pairs import Pairs

# Conditional samples that give each cell's variance; the head averages what is left of their noise.
_N_VARIANCE_DRAWS = 8
# The head and the reweighting networks are regressed on means, which are less noisy than the flow's single samples.
_REGRESSION_BATCH_SIZE = 256
# As many noise vectors as a usual fit has examples.
_NOISE_POOL_SIZE = 2**19
# Fewer source cells than this leave two of the velocity's layers little to gain, and a third of its time is saved.
_MIN_CELLS_FOR_DEEP_VELOCITY = 20_000
# Every laptop has two cores. The number is fixed, so that a fit is the same on any number of them.
_N_REPLICAS = 2
# Adam moves all weights alike, so a step moves a layer's output in proportion to its inputs. Beyond the usual number
# of components, longer steps do more harm than good.
_MAX_DIMENSIONS_AT_FULL_RATE = 50
# Four times the usual 30 dimensions, so that no layer is a bottleneck. It doubles above the second number.
_DEFAULT_WIDTH = 128
_MAX_DIMENSIONS_AT_DEFAULT_WIDTH = 160
# The default is a hundred steps for each 7.5 in the square root of the number of rows, within these bounds.
_ROOT_ROWS_PER_HUNDRED_STEPS = 7.5
_DEFAULT_STEPS_RANGE = (400, 3000)
# A reweighting network takes half the flow's steps, within these bounds.
_REWEIGHTING_STEPS_RANGE = (300, 1500)
# From this many rows on, training sees each only a few dozen times.
_MIN_ROWS_WITHOUT_EARLY_STOPPING = 50_000
# Held-out cells share the coupling, so learning its sampling noise lowers the head's loss on them too: by about this
# number over the number of rows, and at most by the second. The flow's loss falls by a third as much.
_CHANCE_GAIN_ROWS = 50
_MAX_CHANCE_GAIN = 0.015
_FLOW_CHANCE_GAIN_DIVISOR = 3


class Fitter:
    """Trains the networks of one fit, and keeps their histories.

    The last `n_context` columns of a condition are its subproblem's context. `n_cells` counts all sources' cells.
    """

    def __init__(
        self,
        pairs: Pairs,
        *,
        n_context: int,
        n_cells: int,
        options: Options,
        rng: np.random.Generator,
        checkpoint: Checkpoint,
    ) -> None:
        self.pairs = pairs
        self.n_context = n_context
        self.options = options
        self.rng = rng
        self.checkpoint = checkpoint
        self.histories: dict[str, History] = {}

        n_rows, self.n_inputs = pairs.source.condition.shape
        self.n_outputs = pairs.mean.shape[1]
        self.velocity_kind = _velocity_kind(options, n_cells)
        self.is_paper = options.network == "paper"
        self.width = _flow_width(options, self.n_inputs, self.n_outputs)
        self.default_n_steps = _default_n_steps(n_rows, self.width)
        self.n_steps = options.n_steps or self.default_n_steps
        self.chance_gain = min(_MAX_CHANCE_GAIN, _CHANCE_GAIN_ROWS / n_rows)

    def fit_flow(self) -> Flow:
        """Fit the linear part, the head and the velocity, each to what the one before it leaves."""
        source = self.pairs.source
        if self.is_paper:
            scaler = Scaler.clip_only(source.condition)
            inputs = scaler(source.condition)
            linear = LinearFit.identity(self.n_inputs, self.n_outputs)
            head = None
        else:
            scaler = Scaler.fit(source.condition, self.n_context)
            inputs = scaler(source.condition)
            linear = LinearFit.fit(inputs, self.pairs.mean, self._sample_every_row(), source.held_out)
            head = self._fit_head(inputs, linear)
        return Flow(
            scaler=scaler,
            linear=linear,
            head=head,
            velocity=self._fit_velocity(scaler, inputs, linear, head),
            ode_steps=1,
            precision=self.options.precision,
        )

    def fit_reweighting(self, cells: TrainingCells, name: str) -> ReweightingFunction:
        """Regress the cells' reweighting factors on their conditions. `name` is the key of its history."""
        scaler = Scaler.fit(cells.condition, self.n_context)
        inputs = scaler(cells.condition)
        factors = cells.reweighting.astype(np.float32)

        def draw(n_examples: int, held_out: bool, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
            rows = _draw_rows(cells, n_examples, held_out, rng)
            return _take(rows, inputs, factors)

        schedule = self._schedule(cells, _regression_batch_size(self.options))
        if not self.is_paper:
            n_steps = int(np.clip(self.n_steps // 2, *_REWEIGHTING_STEPS_RANGE))
            schedule = replace(schedule, n_steps=n_steps)
        network = self._train(
            _reweighting_kind(self.options),
            draw,
            schedule,
            n_inputs=inputs.shape[1],
            name=name,
            title="Learning growth",
        )
        return ReweightingFunction(scaler=scaler, network=network, max_weight=float(factors.max()))

    def _fit_head(self, inputs: np.ndarray, linear: LinearFit) -> NetworkWeights:
        """Regress the mean and the variance of the linear fit's whitened residual on the inputs."""
        mean = linear.encode(self.pairs.mean)
        variance = np.zeros_like(mean)
        for _ in range(_N_VARIANCE_DRAWS):
            variance += (linear.encode(self._sample_every_row()) - mean) ** 2
        variance /= _N_VARIANCE_DRAWS * linear.spread**2
        residual = (mean - inputs @ linear.slopes) / linear.spread

        def draw(n_examples: int, held_out: bool, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
            rows = _draw_rows(self.pairs.source, n_examples, held_out, rng)
            importance = np.broadcast_to(linear.importance, (n_examples, self.n_outputs))
            return *_take(rows, inputs, residual, variance), importance

        schedule = self._schedule(self.pairs.source, _regression_batch_size(self.options))
        schedule = replace(schedule, min_gain=self.chance_gain)
        return self._train("head", draw, schedule, n_inputs=self.n_inputs, name="mean", title="Learning means")

    def _fit_velocity(
        self, scaler: Scaler, inputs: np.ndarray, linear: LinearFit, head: NetworkWeights | None
    ) -> NetworkWeights:
        """Train the velocity field by flow matching."""
        examples = _FlowExamples(
            pairs=self.pairs,
            options=self.options,
            scaler=scaler,
            linear=linear,
            head=head,
            inputs=inputs,
        )
        schedule = self._schedule(self.pairs.source, _flow_batch_size(self.options))
        schedule = replace(
            schedule,
            # Any number of steps but the default is run in full.
            stop_early=schedule.stop_early and self.n_steps == self.default_n_steps,
            min_gain=self.chance_gain / _FLOW_CHANCE_GAIN_DIVISOR,
            bfloat16=use_bfloat16(self.options.precision),
        )
        return self._train(
            self.velocity_kind,
            examples.draw,
            schedule,
            n_inputs=self.n_inputs,
            name="flow",
            title="Learning the flow",
        )

    def _sample_every_row(self) -> np.ndarray:
        """One conditional sample for each source row."""
        return self.pairs.draw(np.arange(len(self.pairs.source)), self.rng)

    def _schedule(self, cells: TrainingCells, batch_size: int) -> Schedule:
        # A network that sees each row only a few times cannot memorise, and gains most as its rate decays.
        can_overfit = len(cells) < _MIN_ROWS_WITHOUT_EARLY_STOPPING
        can_validate = bool(cells.held_out.any())
        return Schedule(
            n_steps=self.n_steps,
            batch_size=batch_size,
            n_replicas=_n_replicas(self.options),
            learning_rate=self.options.learning_rate,
            rate_factor=_rate_factor(self.options, self.n_outputs),
            weight_decay=self.options.weight_decay,
            stop_early=can_overfit and can_validate and not self.is_paper,
            constant_rate=self.is_paper,
        )

    def _train(
        self, kind: str, draw: DrawExamples, schedule: Schedule, *, n_inputs: int, name: str, title: str
    ) -> NetworkWeights:
        network = untrained(kind, n_inputs, self.n_outputs, _width(kind, self.width), self.rng)
        network, history = train(
            network,
            draw,
            schedule,
            seed=int(self.rng.integers(2**31)),
            title=title,
            checkpoint=self.checkpoint,
            name=name,
        )
        self.histories[name] = history
        return network


@dataclass(kw_only=True)
class _FlowExamples:
    """Draws the examples of flow matching. `inputs` are the scaled conditions of all source rows."""

    pairs: Pairs
    options: TrainingOptions
    scaler: Scaler
    linear: LinearFit
    head: NetworkWeights | None
    inputs: np.ndarray

    def __post_init__(self) -> None:
        self.centre, self.spread = conditional_gaussian(self.linear, self.head, self.inputs)
        self.mean_spread = self.spread.mean()
        # Every run of values in the pool is a noise vector. Drawing new ones would take a tenth of training.
        pool = np.random.default_rng(0).standard_normal(_NOISE_POOL_SIZE, np.float32)
        self.noises = np.lib.stride_tricks.sliding_window_view(pool, self.centre.shape[1])

    def draw(self, n_examples: int, held_out: bool, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """The arrays that the velocity's loss takes. Each run of `n_targets` examples belongs to one cell."""
        n_targets = self.options.n_targets
        if self.options.renew_every_step and not held_out:
            condition, y = self._draw_from_fresh_couplings(n_examples, rng)
            inputs = self.scaler(condition)
            centre, spread = conditional_gaussian(self.linear, self.head, inputs)
        else:
            rows = _draw_rows(self.pairs.source, n_examples // n_targets, held_out, rng)
            rows = np.repeat(rows, n_targets)
            inputs, centre, spread = _take(rows, self.inputs, self.centre, self.spread)
            y = self.pairs.draw(rows, rng)

        target = (self.linear.encode(y) - centre) / spread
        noise = self.noises[rng.integers(len(self.noises), size=len(target))]
        if self.options.pair_noise:
            noise = pair_noise(noise, target, n_targets)
        t = rng.random(n_examples, np.float32)
        importance = spread / self.mean_spread
        return inputs, centre, spread, t, noise, target, importance

    def _draw_from_fresh_couplings(self, n_examples: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Conditions and their samples, from a new coupling for each minibatch."""
        batch_size = _flow_batch_size(self.options)
        n_targets = self.options.n_targets
        conditions = []
        samples = []
        for _ in range(n_examples // batch_size):
            condition, y = self.pairs.draw_fresh(batch_size // n_targets, n_targets, rng)
            conditions.append(condition)
            samples.append(y)
        return np.vstack(conditions), np.vstack(samples)


def pair_noise(noise: np.ndarray, targets: np.ndarray, n_targets: int) -> np.ndarray:
    """Reorder each run of `n_targets` noises by an optimal assignment to the same run of `targets`."""
    from scipy.optimize import linear_sum_assignment

    n_dimensions = noise.shape[1]
    noise = noise.reshape(-1, n_targets, n_dimensions)
    targets = targets.reshape(-1, n_targets, n_dimensions)
    # The assignment with the largest inner products has the least squared distances.
    orders = []
    for inner_products in targets @ noise.transpose(0, 2, 1):
        _, order = linear_sum_assignment(inner_products, maximize=True)
        orders.append(order)
    paired = np.take_along_axis(noise, np.stack(orders)[:, :, None], axis=1)
    return paired.reshape(-1, n_dimensions)


def compile_ahead(p: int, q: int, rescaled: list[int], options: Options, *, n_cells: int) -> None:
    """Start to compile the networks of a fit in the background, in the order of their use.

    Parameters
    ----------
    p, q
        The dimensions of the condition and of the target.
    rescaled
        The number of inputs of each reweighting network.
    n_cells
        The number of source cells.
    """
    networks = []
    if options.network != "paper":
        networks.append(("head", p))
    networks.append((_velocity_kind(options, n_cells), p))
    for n_inputs in rescaled:
        networks.append((_reweighting_kind(options), n_inputs))
    in_background(partial(_compile_networks, networks, q, _flow_width(options, p, q), options))


def _compile_networks(networks: list[tuple[str, int]], n_outputs: int, flow_width: int, options: Options) -> None:
    """Compile training and prediction for each kind of network and its number of inputs."""
    rng = np.random.default_rng(0)
    for kind, n_inputs in networks:
        if is_velocity(kind):
            batch_size = _flow_batch_size(options)
            bfloat16 = use_bfloat16(options.precision)
        else:
            batch_size = _regression_batch_size(options)
            bfloat16 = False
        network = untrained(kind, n_inputs, n_outputs, _width(kind, flow_width), rng)
        compile_training(network, n_inputs, n_outputs, batch_size, bfloat16)
        compile_prediction(network, n_inputs, n_outputs, bfloat16)


def _velocity_kind(options: TrainingOptions, n_cells: int) -> str:
    if options.network == "paper":
        return "paper_velocity"
    return "velocity" if n_cells >= _MIN_CELLS_FOR_DEEP_VELOCITY else "shallow_velocity"


def _reweighting_kind(options: TrainingOptions) -> str:
    return "paper_rescaling" if options.network == "paper" else "rescaling"


def _flow_width(options: TrainingOptions, n_inputs: int, n_outputs: int) -> int:
    if options.width is not None:
        return options.width
    if max(n_inputs, n_outputs) <= _MAX_DIMENSIONS_AT_DEFAULT_WIDTH:
        return _DEFAULT_WIDTH
    return 2 * _DEFAULT_WIDTH


def _width(kind: str, flow_width: int) -> int:
    """Only the flow may be narrower than the default: the other networks take few steps, and decide the means."""
    return flow_width if is_velocity(kind) else max(flow_width, _DEFAULT_WIDTH)


def _default_n_steps(n_rows: int, flow_width: int) -> int:
    """More rows support a finer fit, though each adds less. A narrow network reaches its best sooner."""
    effective_rows = n_rows * min(1, flow_width / _DEFAULT_WIDTH)
    n_steps = 100 * round(np.sqrt(effective_rows) / _ROOT_ROWS_PER_HUNDRED_STEPS)
    return int(np.clip(n_steps, *_DEFAULT_STEPS_RANGE))


def _n_replicas(options: TrainingOptions) -> int:
    """The published network and the published loop take plain steps on whole minibatches."""
    is_published = options.network == "paper" or options.renew_every_step
    return 1 if is_published else _N_REPLICAS


def _rate_factor(options: TrainingOptions, n_outputs: int) -> float:
    """Averaging replicas shortens their steps, so each takes longer ones, as far as the dimensions allow."""
    n_replicas = _n_replicas(options)
    return float(np.clip(n_replicas * _MAX_DIMENSIONS_AT_FULL_RATE / n_outputs, 1, n_replicas))


def _flow_batch_size(options: TrainingOptions) -> int:
    """A replica's share of `pairs_per_step`, rounded so that each device gets as many cells, with all their targets."""
    n_cells = options.pairs_per_step // options.n_targets
    return round_up_to_devices(math.ceil(n_cells / _n_replicas(options))) * options.n_targets


def _regression_batch_size(options: TrainingOptions) -> int:
    return round_up_to_devices(_REGRESSION_BATCH_SIZE // _n_replicas(options))


def _take(rows: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """These rows of each array. ``take`` copies them several times as fast as indexing does."""
    return tuple(array.take(rows, axis=0) for array in arrays)


def _draw_rows(cells: TrainingCells, n_rows: int, held_out: bool, rng: np.random.Generator) -> np.ndarray:
    """Draw rows uniformly, whatever their weight: a cell that dies out or is rare still needs its own conditional.

    If no cell is held out, the training rows stand in for the held-out ones.
    """
    from_held_out = held_out and cells.held_out.any()
    candidates = np.flatnonzero(cells.held_out == from_held_out)
    return candidates[rng.integers(len(candidates), size=n_rows)]
