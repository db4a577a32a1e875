"""How the flow's ODE is solved: the midpoint rule, and a multistep rule that is fitted to one flow.

A rule that is fitted to the flow's own trajectories is as exact as the midpoint rule with a third to a half of its
evaluations of the network (bespoke solvers; Shaul et al. 2024).
"""

from collections.abc import Callable

import numpy as np

from scgenot._records import record

#: ``velocity(t, states)``, for a fixed set of cells.
VelocityField = Callable[[float, np.ndarray], np.ndarray]

# The velocity is nearly 0 at the start, so the first evaluation is this share of a step later.
_FIRST_STEP = 0.6
# A compiled program takes tables of a multiple of this many steps, so that one program serves any usual rule.
_TABLE_ROWS = 64


@record("integration_rule")
class Rule:
    """An explicit rule, with one evaluation of the velocity in each step.

    Step `i` evaluates it at ``times[i]``. It then adds three terms to the state, with the ``coefficients[i]``: that
    velocity, the one of the step before, and the way that the state has come so far.
    """

    times: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def midpoint(cls, n_steps: int) -> "Rule":
        """The midpoint rule, whose steps have two evaluations each."""
        to_midpoint = [0.5, 0.0, 0.0]
        to_end = [1.0, -0.5, 0.0]
        return cls(
            times=np.arange(2 * n_steps) / (2 * n_steps),
            coefficients=np.tile([to_midpoint, to_end], (n_steps, 1)) / n_steps,
        )

    @classmethod
    def euler_step(cls, t: float) -> "Rule":
        """A single step of length 1, which adds the velocity at the time `t`."""
        return cls(times=np.array([t]), coefficients=np.array([[1.0, 0.0, 0.0]]))

    def table(self) -> np.ndarray:
        """A row for each step, with its time and its coefficients, and then rows of zeros."""
        rows = np.column_stack([self.times, self.coefficients]).astype(np.float32)
        return np.pad(rows, [(0, -len(rows) % _TABLE_ROWS), (0, 0)])


def trajectory(velocity: VelocityField, noise: np.ndarray, n_steps: int) -> np.ndarray:
    """The states at ``n_steps + 1`` evenly spaced times, by the midpoint rule."""
    dt = 1 / n_steps
    states = [noise]
    for step in range(n_steps):
        midpoint = states[-1] + dt / 2 * velocity(step * dt, states[-1])
        states.append(states[-1] + dt * velocity((step + 0.5) * dt, midpoint))
    return np.stack(states)


def fit_rule(velocity: VelocityField, exact: np.ndarray, spread: np.ndarray, n_steps: int) -> tuple[Rule, np.ndarray]:
    """The rule whose steps each land nearest to the `exact` trajectory, by least squares, and where it ends.

    An error counts in the target's units, so with each cell's `spread`.
    """
    first_time = 0.5 if n_steps == 1 else _FIRST_STEP / (n_steps + 1)
    times = np.linspace(first_time, n_steps / (n_steps + 1), n_steps)
    noise = exact[0]
    state = noise
    previous = np.zeros_like(noise)
    coefficients = []
    for t, next_time in zip(times, [*times[1:], 1.0], strict=True):
        current = velocity(t, state)
        terms = np.stack([current, previous, state - noise], axis=-1)
        design = (terms * spread[..., None]).reshape(-1, 3).astype(np.float64)
        needed = ((_state_at(exact, next_time) - state) * spread).ravel()
        solution, *_ = np.linalg.lstsq(design.T @ design, design.T @ needed, rcond=1e-8)
        coefficients.append(solution)
        state = state + terms @ solution.astype(np.float32)
        previous = current
    return Rule(times=times, coefficients=np.array(coefficients)), state


def _state_at(states: np.ndarray, t: float) -> np.ndarray:
    """Linear interpolation between states at evenly spaced times from 0 to 1."""
    position = t * (len(states) - 1)
    before = min(int(position), len(states) - 2)
    return np.asarray(states[before] + np.float32(position - before) * (states[before + 1] - states[before]))
