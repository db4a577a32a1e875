"""Two tests of a trained flow: whether its ODE steps suffice, and whether its samples match real target cells."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from scgenot.core.distances import energy_distance
from scgenot.core.flow.conditional import Flow, ReweightingFunction, conditional_gaussian
from scgenot.core.flow.integration import Rule, fit_rule, trajectory
from scgenot.core.ot.pairs import Pairs
from scgenot.core.subproblem import Subproblem, with_context

#: An integration error of 3% of a cell's spread adds a thousandth to its variance.
ODE_TOLERANCE = 0.03

_CANDIDATE_ODE_STEPS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 64)
# A rule is fitted to, and tested against, a multiple of this many midpoint steps, and at least twice its own number.
_REFERENCE_STEPS = 12
# The integration error is measured on this many cells, with this many samples each.
_N_ODE_CELLS = 256
_N_ODE_SAMPLES = 8
# One flow serves all subproblems, so the largest stand for the rest.
_MAX_CHECKED_SUBPROBLEMS = 12
_N_GENERATED_CELLS = 1024
# An energy distance of this fraction of the spread is that of a shift by about a third of it.
_MAX_MISMATCH = 0.05
# This, over the effective number of real cells, allows for the sampling noise of the distance.
_SAMPLING_ALLOWANCE = 3


@dataclass(frozen=True, kw_only=True)
class TargetMatch:
    """How well generated cells match real ones.

    Attributes
    ----------
    mismatch
        Their energy distance, as a fraction of their spread.
    is_held_out
        Whether no plan had the real cells as targets. A time course also has them as the next step's inputs, which
        teaches no step's output.
    is_matched
        Whether the mismatch is small.
    """

    mismatch: float
    is_held_out: bool
    is_matched: bool


def settle_ode_steps(flow: Flow, pairs: Pairs, given: int | None, rng: np.random.Generator) -> tuple[Flow, float]:
    """Fit the flow's rule of integration, with the `given` number of steps, or else with the fewest that suffice.

    Returns the flow, and how far a much finer integration moves a sample, as a fraction of its cell's spread.
    """
    if flow.is_gaussian:
        return replace(flow, ode_steps=given or 1), 0.0
    rows = np.repeat(rng.integers(len(pairs.source), size=_N_ODE_CELLS), _N_ODE_SAMPLES)
    inputs = flow.scaler(pairs.source.condition[rows])
    centre, spread = conditional_gaussian(flow.linear, flow.head, inputs)
    noise = rng.standard_normal(centre.shape, np.float32)

    def velocity(t: float, states: np.ndarray) -> np.ndarray:
        return np.asarray(flow.integrate(Rule.euler_step(t), (inputs, centre, spread), states) - states)

    def by_cell(whitened: np.ndarray) -> np.ndarray:
        return np.asarray(spread * whitened).reshape(_N_ODE_CELLS, _N_ODE_SAMPLES, -1)

    reference = cache(partial(trajectory, velocity, noise))
    candidates = (given,) if given else _CANDIDATE_ODE_STEPS
    for n_steps in candidates:
        exact = reference(_REFERENCE_STEPS * math.ceil(2 * n_steps / _REFERENCE_STEPS))
        rule, end = fit_rule(velocity, exact, spread, n_steps)
        error = _integration_error(by_cell(end), by_cell(exact[-1]))
        if error <= ODE_TOLERANCE:
            break
    return replace(flow, ode_steps=n_steps, rule=rule), error


def _integration_error(coarse: np.ndarray, fine: np.ndarray) -> float:
    """The mean distance between two integrations of the same noise, over the mean spread of a cell's samples."""
    variances = fine.var(axis=1, ddof=1).sum(axis=1)
    spread = np.sqrt(variances).mean()
    distance = np.linalg.norm(coarse - fine, axis=2).mean()
    return float(distance / (spread or 1.0))


def target_match(
    flow: Flow,
    xi: ReweightingFunction | None,
    pairs: Pairs,
    subproblems: list[Subproblem],
    rng: np.random.Generator,
) -> TargetMatch:
    """Compare generated cells with held-out target cells, or with all target cells if none is held out."""
    held_out = pairs.held_out_targets
    largest_first = sorted(range(len(subproblems)), key=lambda index: -len(held_out[index]))
    is_held_out = len(held_out[largest_first[0]]) > 0

    mismatches = []
    effective_sizes = []
    for index in largest_first[:_MAX_CHECKED_SUBPROBLEMS]:
        subproblem = subproblems[index]
        real = held_out[index] if is_held_out else subproblem.target
        if len(real) < 2:
            continue
        generated = _generate(flow, pairs, index, rng)
        if xi is None:
            weights = real.masses
        else:
            weights = xi(with_context(real.points, subproblem.context))
        mismatches.append(_relative_energy_distance(generated, real.points, weights))
        effective_sizes.append(weights.sum() ** 2 / (weights**2).sum())

    mismatch = float(np.average(mismatches, weights=effective_sizes))
    limit = _MAX_MISMATCH + _SAMPLING_ALLOWANCE / np.mean(effective_sizes)
    return TargetMatch(mismatch=mismatch, is_held_out=is_held_out, is_matched=bool(mismatch < limit))


def _generate(flow: Flow, pairs: Pairs, index: int, rng: np.random.Generator) -> np.ndarray:
    """A generated target of subproblem number `index`, from source cells drawn from the plan's source marginal."""
    source = pairs.source
    rows = np.flatnonzero(source.subproblem == index)
    marginal = source.sampling_weight[rows] * source.reweighting[rows]
    drawn = rng.choice(rows, _N_GENERATED_CELLS, p=marginal / marginal.sum())
    return flow.sample(source.condition[drawn], 1, rng)[:, 0]


def _relative_energy_distance(generated: np.ndarray, real: np.ndarray, real_weights: np.ndarray) -> float:
    variance = generated.var(axis=0).sum() + real.var(axis=0).sum()
    distance = energy_distance(generated, real, b=real_weights.astype(np.float64))
    relative: float = distance / (np.sqrt(variance) or 1.0)
    return relative
