"""The training loop that all networks share: AdamW, a moving average of the weights, and early stopping.

A small network gains little from splitting each step between cores or processes, which then wait on each other. So two
replicas each take some steps on their half of the minibatches, and are then averaged (local SGD; Stich 2019).
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scgenot._messages import ConvergenceError, progress
from scgenot._records import record
from scgenot.core import compiled
from scgenot.core.checkpoint import Checkpoint
from scgenot.core.devices import distribute
from scgenot.core.flow.layouts import NetworkWeights, example_shapes, unflatten
from scgenot.core.parallel import map_in_processes

#: ``draw(n, held_out, rng)`` gives the arrays of a loss for `n` examples, from the held-out cells or from the others.
DrawExamples = Callable[[int, bool, np.random.Generator], tuple[np.ndarray, ...]]

#: The flat weights, their moving average, and Adam's count and two moments.
_State = tuple[Any, ...]

# Steps of one compiled call: enough to hide its overhead, few enough for Ctrl-C, and for replicas to stay close.
_STEPS_PER_CALL = 20
# About 3,000 examples, on which a gain of half a percent shows.
_N_HELD_OUT_BATCHES = 6
# How often the held-out loss is evaluated. Training ends after this many in a row without a gain, since one may be
# chance.
_N_EVALUATIONS = 10
_PATIENCE = 2
# The learning rate warms up over a tenth of the steps, and at most over this many.
_MAX_WARM_UP_STEPS = 30
# The moving average forgets over a tenth of the steps so far, and at most over this many.
_MAX_AVERAGING_STEPS = 100
# Training has diverged once its loss is this many times the initial one.
_DIVERGENCE_FACTOR = 100


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How one network is trained.

    Attributes
    ----------
    batch_size, n_replicas
        In a step, each replica of the network gets a minibatch of this size.
    rate_factor
        What the replicas multiply the `learning_rate` by.
    stop_early
        Whether the held-out loss ends training and picks the weights.
    min_gain
        With `stop_early`, training must lower that loss by this fraction, or the network is left as it started.
    constant_rate
        Whether to do without the warm-up and the decay of the learning rate.
    """

    n_steps: int
    batch_size: int
    n_replicas: int
    learning_rate: float
    rate_factor: float
    weight_decay: float
    stop_early: bool
    min_gain: float = 0.0
    constant_rate: bool = False
    bfloat16: bool = False

    def learning_rates(self, steps: np.ndarray) -> np.ndarray:
        """The learning rate at each of these steps: a linear warm-up, then a cosine decay."""
        if self.constant_rate:
            return np.full(len(steps), self.learning_rate, np.float32)
        n_warm_up_steps = min(_MAX_WARM_UP_STEPS, 1 + self.n_steps // 10)
        warm_up = np.minimum((steps + 1) / n_warm_up_steps, 1)
        decay = (1 + np.cos(np.pi * steps / self.n_steps)) / 2
        peak = self.learning_rate * self.rate_factor
        return np.asarray(peak * warm_up * decay, np.float32)


@record("history")
class History:
    """A network's losses after each `step`, and the `seconds` it took. The weights of entry number `kept` were kept."""

    step: np.ndarray
    training_loss: np.ndarray
    held_out_loss: np.ndarray
    seconds: float
    kept: int = -1


class _Evaluation(NamedTuple):
    step: float
    training_loss: float
    held_out_loss: float


def train(
    network: NetworkWeights,
    draw: DrawExamples,
    schedule: Schedule,
    *,
    seed: int,
    title: str,
    checkpoint: Checkpoint,
    name: str,
) -> tuple[NetworkWeights, History]:
    """Train a network, and return it with its history.

    `title` labels the progress bar, and `name` is the network's in the `checkpoint`.
    """
    started = time.perf_counter()
    trainer = _Trainer(network, draw, schedule, seed)
    saved = checkpoint.load(name)
    if saved is not None:
        trainer.restore(saved)

    calls_per_evaluation = round(schedule.n_steps / _N_EVALUATIONS / _STEPS_PER_CALL)
    steps_per_evaluation = _STEPS_PER_CALL * max(1, calls_per_evaluation)
    with progress(schedule.n_steps, title) as bar:
        while trainer.step < schedule.n_steps and not trainer.should_stop():
            stop = min(trainer.step + steps_per_evaluation, schedule.n_steps)
            trainer.train_until(stop, bar)
            checkpoint.save(name, trainer.to_arrays())

    flat_weights, kept = trainer.final_weights()
    steps, training_losses, held_out_losses = np.array(trainer.evaluations).T
    history = History(
        step=steps.astype(int),
        training_loss=training_losses,
        held_out_loss=held_out_losses,
        seconds=time.perf_counter() - started,
        kept=kept,
    )
    weights = unflatten(flat_weights, trainer.spec.shapes)
    return NetworkWeights(kind=network.kind, weights=weights), history


def compile_training(network: NetworkWeights, n_inputs: int, n_outputs: int, batch_size: int, bfloat16: bool) -> None:
    """Compile the program that trains a network of this form."""
    spec, flat_weights = network.flatten(bfloat16)
    batches = tuple(
        np.empty((_STEPS_PER_CALL, batch_size, *shape), np.float32)
        for shape in example_shapes(network.kind, n_inputs, n_outputs)
    )
    learning_rates = np.empty(_STEPS_PER_CALL, np.float32)
    settings = np.empty(2, np.float32)
    arguments = (_initial_state(flat_weights), batches, np.int32(0), learning_rates, settings)
    compiled.program("train_steps", spec, *arguments)


class _Trainer:
    """The state of one network's training."""

    def __init__(self, network: NetworkWeights, draw: DrawExamples, schedule: Schedule, seed: int) -> None:
        self.draw = draw
        self.schedule = schedule
        self.seed = seed
        self.spec, self.initial_weights = network.flatten(schedule.bfloat16)
        self.best_weights = self.initial_weights
        self.state: _State = _initial_state(self.initial_weights)
        self.replicas = range(schedule.n_replicas)
        self.held_out_batches = [
            self._draw_batches(_N_HELD_OUT_BATCHES, replica, step=0, held_out=True) for replica in self.replicas
        ]
        initial_loss = self._held_out_loss()
        self.evaluations = [_Evaluation(step=0, training_loss=initial_loss, held_out_loss=initial_loss)]

    @property
    def step(self) -> int:
        """The number of steps taken so far."""
        return int(self.evaluations[-1].step)

    def to_arrays(self) -> list[np.ndarray]:
        """All that is needed to resume."""
        return [self.best_weights, np.array(self.evaluations), *self.state]

    def restore(self, arrays: list[np.ndarray]) -> None:
        """Resume from the result of :meth:`to_arrays`."""
        self.best_weights, evaluations, *state = arrays
        self.evaluations = [_Evaluation._make(row) for row in evaluations]
        self.state = tuple(state)

    def should_stop(self) -> bool:
        """Whether the held-out loss has stopped falling."""
        if not self.schedule.stop_early:
            return False
        best = self._best_evaluation()
        n_without_gain = len(self.evaluations) - 1 - best
        # A network that has not yet gained anything gets one more try.
        patience = _PATIENCE + 1 if best == 0 else _PATIENCE
        return n_without_gain >= patience

    def train_until(self, stop: int, bar: Any) -> None:
        """Train up to step number `stop`, and evaluate the result."""
        losses = []
        for step in range(self.step, stop, _STEPS_PER_CALL):
            n_steps = min(_STEPS_PER_CALL, stop - step)
            results = map_in_processes(partial(self._train_replica, step, n_steps), self.replicas)
            loss, *state = map(_average, zip(*results, strict=True))
            self.state = tuple(state)
            losses.append(loss)
            bar.update(n_steps)

        evaluation = _Evaluation(
            step=stop,
            training_loss=float(np.mean(losses)),
            held_out_loss=self._held_out_loss(),
        )
        self._require_stable(evaluation)
        self.evaluations.append(evaluation)
        is_best = self._best_evaluation() == len(self.evaluations) - 1
        if is_best or not self.schedule.stop_early:
            _, average, *_ = self.state
            self.best_weights = average

    def final_weights(self) -> tuple[np.ndarray, int]:
        """The flat weights to keep, and the number of the evaluation that they belong to."""
        if not self.schedule.stop_early:
            return self.best_weights, len(self.evaluations) - 1
        best = self._best_evaluation()
        required_loss = (1 - self.schedule.min_gain) * self.evaluations[0].held_out_loss
        if self.evaluations[best].held_out_loss > required_loss:
            return self.initial_weights, 0
        return self.best_weights, best

    def _best_evaluation(self) -> int:
        losses = [evaluation.held_out_loss for evaluation in self.evaluations]
        return int(np.argmin(losses))

    def _require_stable(self, evaluation: _Evaluation) -> None:
        limit = _DIVERGENCE_FACTOR * (1 + abs(self.evaluations[0].training_loss))
        if not np.isfinite(evaluation).all() or evaluation.training_loss > limit:
            raise ConvergenceError(f"Training diverged. Lower learning_rate (now {self.schedule.learning_rate:g}).")

    def _train_replica(self, step: int, n_steps: int, replica: int) -> list[np.ndarray]:
        """Take `n_steps` from the common state, and return their mean loss and the new state."""
        batches = self._draw_batches(n_steps, replica, step=step, held_out=False)
        learning_rates = self.schedule.learning_rates(step + np.arange(_STEPS_PER_CALL))
        averaging_steps = np.clip(step / 10, 1, _MAX_AVERAGING_STEPS)
        state, loss = self._run(self.state, batches, n_steps, learning_rates, average_decay=1 - 1 / averaging_steps)
        return [np.asarray(array) for array in (loss, *state)]

    def _held_out_loss(self) -> float:
        """The loss of the averaged weights. Steps of size zero give it without compiling a second program."""
        _, average, *adam_state = self.state
        state = (average, average, *adam_state)
        zero_rates = np.zeros(_STEPS_PER_CALL, np.float32)

        def loss_on(batches: Any) -> list[np.ndarray]:
            _, loss = self._run(state, batches, _N_HELD_OUT_BATCHES, zero_rates, average_decay=0)
            return [np.asarray(loss)]

        return float(np.mean(list(map_in_processes(loss_on, self.held_out_batches))))

    def _run(
        self, state: _State, batches: Any, n_steps: int, learning_rates: np.ndarray, *, average_decay: float
    ) -> Any:
        settings = np.array([self.schedule.weight_decay, average_decay], np.float32)
        arguments = (distribute(state), batches, np.int32(n_steps), learning_rates, settings)
        return compiled.run("train_steps", self.spec, *arguments)

    def _draw_batches(self, n_batches: int, replica: int, *, step: int, held_out: bool) -> Any:
        """A replica's minibatches, each array shaped steps by examples, and padded to a full call's steps."""
        # Seeded by the step, so that a resumed fit draws what an unbroken one would have.
        rng = np.random.default_rng([self.seed, step, held_out, replica])
        batch_size = self.schedule.batch_size
        batches = []
        for examples in self.draw(n_batches * batch_size, held_out, rng):
            stacked = examples.reshape(n_batches, batch_size, *examples.shape[1:])
            if n_batches < _STEPS_PER_CALL:
                padding = [(0, 0)] * stacked.ndim
                padding[0] = (0, _STEPS_PER_CALL - n_batches)
                stacked = np.pad(stacked, padding)
            batches.append(stacked)
        return distribute(tuple(batches), axis=1)


def _average(arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    """The replicas' mean, in their own type, since Adam's count is an integer."""
    return np.asarray(sum(arrays) / len(arrays), arrays[0].dtype)


def _initial_state(flat_weights: np.ndarray) -> _State:
    adam_state = (np.int32(0), np.zeros_like(flat_weights), np.zeros_like(flat_weights))
    return flat_weights, flat_weights, *adam_state
