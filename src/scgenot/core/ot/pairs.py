"""Training pairs: solve the couplings of all subproblems, and gather what the networks need from them."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from scgenot._messages import logger, progress
from scgenot.core.checkpoint import Checkpoint
from scgenot.core.holdout import ValidationCells, hold_out_targets
from scgenot.core.options import PlanOptions
from scgenot.core.ot.coupling import Coupling, PlanStats, TrainingCells, plan_stats, reweighting_factors
from scgenot.core.ot.geometry import centred_cost
from scgenot.core.ot.plans import MinibatchSolver, require_usable, set_up
from scgenot.core.ot.potential import MIN_CELLS, learn_potential
from scgenot.core.ot.sinkhorn import TOLERANCE
from scgenot.core.parallel import MAX_THREADS, map_blocks, map_in_processes, own_share
from scgenot.core.processes import process
from scgenot.core.subproblem import Side, Subproblem, with_context

# Conditional samples kept for each source cell. They are stratified, so a fate of 3% is still drawn.
_N_CONDITIONAL_SAMPLES = 32
# They are drawn for this many cells at a time.
_SEARCHED_ROWS = 256
# Bounds on the work, in couplings of the default size: for one subproblem, and for all together.
_MAX_COUPLINGS = 16
_MAX_TOTAL_COUPLINGS = 32
_DEFAULT_BATCH_SIZE = 4096
# One coupling of each subproblem has at most this many source cells in all, but none is cut to less than the second.
_MAX_TOTAL_SOURCE_CELLS = 2**18
_MIN_SOURCE_CELLS = 352
# Couplings of this many pairs or more are solved one at a time, since each takes a hundred megabytes.
_LARGE_COUPLING_PAIRS = 2**23
# After a stall, a default epsilon is doubled at most this often; more would smooth the plan beyond what was asked.
_MAX_RETRIES = 3
# With fewer effective partners for a cell than this, a coupling shows which cells it drew more than the plan's law.
_MIN_PERPLEXITY = 64


@dataclass(frozen=True, kw_only=True)
class Pairs:
    """Everything that the networks learn from.

    Attributes
    ----------
    source, target
        The cells of all couplings.
    mean
        The conditional mean of each row of `source`.
    draw
        ``draw(rows, rng)`` gives one conditional sample for each of these rows of `source`.
    draw_fresh
        ``draw_fresh(n_cells, n_targets, rng)`` solves a new coupling, and gives conditions and their samples.
    held_out_targets
        For each subproblem, the target cells that no plan saw.
    stats
        The statistics of each coupling.
    n_outliers
        Cells that were left out as far outliers.
    retries
        How often epsilon was doubled.
    from_potential
        Whether `source`, `mean` and `draw` come from a learnt potential, in place of the couplings.
    """

    source: TrainingCells
    target: TrainingCells
    mean: np.ndarray
    draw: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    draw_fresh: Callable[[int, int, np.random.Generator], tuple[np.ndarray, np.ndarray]]
    held_out_targets: list[Side]
    stats: list[PlanStats]
    n_outliers: int
    retries: int
    from_potential: bool = False


@dataclass(frozen=True, kw_only=True)
class _Attempt:
    """The couplings of all subproblems at one epsilon."""

    couplings: list[Coupling]
    epsilon: float
    retries: int

    @property
    def worst(self) -> PlanStats:
        """The statistics of the coupling with the largest error."""
        all_stats = [coupling.stats for coupling in self.couplings]
        return max(all_stats, key=lambda stats: stats.error)


def couple(given: list[Subproblem], options: PlanOptions, seed: int, checkpoint: Checkpoint) -> Pairs:
    """Solve the couplings of the `given` subproblems, without their outliers and held-out target cells."""
    splits = []
    for index, subproblem in enumerate(given):
        splits.append(hold_out_targets(subproblem, np.random.default_rng([seed, index])))
    coupler = _Coupler(
        subproblems=[split.training for split in splits],
        options=options,
        seed=seed,
        validation_cells=ValidationCells.choose(given, seed),
    )
    attempt = _solve_with_retries(coupler, _count_couplings(given, options), checkpoint)
    coupler.release_solvers()
    worst = attempt.worst
    require_usable(worst.error, given[int(worst.subproblem)].name, attempt.epsilon, options)

    couplings = attempt.couplings
    target = TrainingCells.concatenate([coupling.target for coupling in couplings])
    n_dimensions = given[0].target.points.shape[1]
    target_points = np.ascontiguousarray(target.condition[:, :n_dimensions])
    pairs = Pairs(
        source=TrainingCells.concatenate([coupling.source for coupling in couplings]),
        target=target,
        mean=np.concatenate([coupling.mean for coupling in couplings]),
        draw=partial(_draw_kept_sample, target_points, _concatenate_samples(couplings)),
        draw_fresh=partial(coupler.draw_fresh, attempt.epsilon),
        held_out_targets=[split.held_out_targets for split in splits],
        stats=[coupling.stats for coupling in couplings],
        n_outliers=sum(split.n_outliers for split in splits),
        retries=attempt.retries,
    )
    if _calls_for_potential(pairs, coupler.subproblems, options):
        return _with_learnt_potential(pairs, coupler)
    return pairs


def draw_columns(conditional: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic sampling: for each row, one column from each of `k` equally likely slices of its distribution."""
    n_rows, n_columns = conditional.shape
    offsets = rng.random((n_rows, 1))
    quantiles = ((np.arange(k) + offsets) / k).astype(conditional.dtype)
    columns = np.empty((n_rows, k), np.int32)

    def search(start: int) -> None:
        cumulatives = conditional[start : start + _SEARCHED_ROWS].cumsum(axis=1)
        for row, cumulative in enumerate(cumulatives, start):
            columns[row] = cumulative.searchsorted(quantiles[row] * cumulative[-1])

    map_blocks(search, range(0, n_rows, _SEARCHED_ROWS))
    return np.asarray(np.minimum(columns, n_columns - 1))


class _Coupler:
    """Solves any coupling of a fit. Each has its own random stream, so finished ones can be skipped."""

    def __init__(
        self,
        *,
        subproblems: list[Subproblem],
        options: PlanOptions,
        seed: int,
        validation_cells: ValidationCells,
    ) -> None:
        self.subproblems = subproblems
        self.options = options
        self.seed = seed
        self.validation_cells = validation_cells
        self.centred_fraction = None
        if options.alpha < 1:
            fractions = [centred_cost(subproblem)[1] for subproblem in subproblems]
            self.centred_fraction = float(np.median(fractions))

        # Solvers by subproblem and epsilon. They may be large, so only the latest are kept, unless every training
        # step needs one.
        self._solvers: dict[tuple[int, float], MinibatchSolver] = {}
        # The first subproblem decides the epsilon of all.
        first_solver = self._set_up(0, options.epsilon)
        self.initial_epsilon = first_solver.problem.epsilon
        self._solvers[0, self.initial_epsilon] = first_solver
        self._locks = [threading.Lock() for _ in subproblems]
        self._training_solvers: dict[tuple[int, float], MinibatchSolver] = {}

    @cached_property
    def has_large_couplings(self) -> bool:
        """Whether one coupling can keep all threads busy."""
        batch_size = self.options.batch_size
        shapes = [(len(subproblem.source), len(subproblem.target)) for subproblem in self.subproblems]
        return any(min(n, batch_size) * min(m, batch_size) >= _LARGE_COUPLING_PAIRS for n, m in shapes)

    def solve(self, index: int, turn: int, epsilon: float) -> list[np.ndarray]:
        """Coupling number `turn` of subproblem number `index`, as arrays."""
        solver = self._solver(index, epsilon)
        block, plan = solver.solve(turn)
        subproblem = self.subproblems[index]
        source = self.training_cells(
            index, subproblem.source, block.rows, prior=block.a, marginal=plan.a, tau=self.options.tau_a
        )
        target = self.training_cells(
            index, subproblem.target, block.columns, prior=block.b, marginal=plan.b, tau=self.options.tau_b
        )
        mean = plan.conditional @ subproblem.target.points[block.columns]
        rng = np.random.default_rng([self.seed, index, 1, turn])
        coupling = Coupling(
            source=source,
            target=target,
            mean=mean,
            samples=draw_columns(plan.conditional, _N_CONDITIONAL_SAMPLES, rng),
            stats=plan_stats(solver, index, block, plan, mean),
        )
        return coupling.to_arrays()

    def draw_fresh(
        self, epsilon: float, n_cells: int, n_targets: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve a new coupling of a random subproblem, and draw `n_targets` pairs for each of `n_cells` cells."""
        index = int(rng.integers(len(self.subproblems)))
        key = (index, epsilon)
        if key not in self._training_solvers:
            self._training_solvers[key] = self._set_up(index, epsilon)
        turn = int(rng.integers(2**30))
        block, plan = self._training_solvers[key].solve(turn)

        rows = rng.choice(len(plan.a), n_cells, p=plan.a)
        columns = draw_columns(plan.conditional[rows], n_targets, rng).ravel()
        subproblem = self.subproblems[index]
        x = subproblem.source.points[block.rows[rows]]
        y = subproblem.target.points[block.columns[columns]]
        condition = with_context(x, subproblem.context)
        return np.repeat(condition, n_targets, axis=0), y

    def release_solvers(self) -> None:
        """Free the memory of the solvers that :meth:`solve` used last."""
        self._solvers.clear()

    def _solver(self, index: int, epsilon: float) -> MinibatchSolver:
        """A subproblem's solver. Threads that need the same one wait for the first to set it up."""
        with self._locks[index]:
            solver = self._solvers.get((index, epsilon)) or self._set_up(index, epsilon)
            self._solvers[index, epsilon] = solver
        n_kept = 1 if self.has_large_couplings else MAX_THREADS
        for oldest in list(self._solvers)[:-n_kept]:
            self._solvers.pop(oldest, None)
        return solver

    def _set_up(self, index: int, epsilon: float | None) -> MinibatchSolver:
        cells_per_subproblem = _MAX_TOTAL_SOURCE_CELLS // len(self.subproblems)
        return set_up(
            self.subproblems[index],
            replace(self.options, epsilon=epsilon),
            np.random.default_rng([self.seed, index, 0]),
            max_source_cells=max(_MIN_SOURCE_CELLS, cells_per_subproblem),
            centred_fraction=self.centred_fraction,
        )

    def training_cells(
        self, index: int, side: Side, rows: np.ndarray, *, prior: np.ndarray, marginal: np.ndarray, tau: float
    ) -> TrainingCells:
        """The cells `rows` of one side of subproblem number `index`, under a plan with this `marginal`."""
        subproblem = self.subproblems[index]
        points = side.points[rows]
        return TrainingCells(
            condition=with_context(points, subproblem.context),
            subproblem=np.full(len(rows), index),
            sampling_weight=prior / side.masses[rows],
            reweighting=reweighting_factors(subproblem, side, rows, prior=prior, marginal=marginal, tau=tau),
            held_out=self.validation_cells.contains(points),
        )


def _calls_for_potential(pairs: Pairs, subproblems: list[Subproblem], options: PlanOptions) -> bool:
    """Whether the plans have run out of partners, in a problem that a learnt potential can solve."""
    is_plain = options.alpha == 0 and options.balanced and options.cost == "sq_euclidean"
    if not options.potential or not is_plain or len(subproblems) > 1:
        return False
    (subproblem,) = subproblems
    for side in (subproblem.source, subproblem.target):
        has_more_than_points = any(values is not None for values in (side.weights, side.labels, side.linear))
        if has_more_than_points or len(side) < MIN_CELLS:
            return False
    perplexity = np.median([stats.perplexity for stats in pairs.stats])
    return subproblem.penalties is None and bool(perplexity < _MIN_PERPLEXITY)


def _with_learnt_potential(pairs: Pairs, coupler: _Coupler) -> Pairs:
    """The pairs of a potential, if held-out cells confirm one, and else those of the couplings."""
    (subproblem,) = coupler.subproblems
    rng = np.random.default_rng([coupler.seed, 0, 2])
    source = subproblem.source.points
    target = subproblem.target.points
    target_centre = target.mean(axis=0)
    x = source - source.mean(axis=0)
    unscaled_epsilon = float(pairs.stats[0].epsilon * pairs.stats[0].cost_scale)
    potential = learn_potential(x, target - target_centre, unscaled_epsilon, rng)
    if potential is None:
        return pairs

    rows = rng.permutation(len(x))[:_MAX_TOTAL_SOURCE_CELLS]
    x = x[rows]
    logits = potential.source_logits(x)

    def draw(chosen: np.ndarray, draw_rng: np.random.Generator) -> np.ndarray:
        return np.asarray(target_centre + potential.sample(x[chosen], logits[chosen], draw_rng))

    uniform = np.full(len(rows), 1 / len(rows))
    cells = coupler.training_cells(0, subproblem.source, rows, prior=uniform, marginal=uniform, tau=1.0)
    mean = target_centre + potential.mean(x, logits)
    return replace(pairs, source=cells, mean=mean, draw=draw, from_potential=True)


def _count_couplings(subproblems: list[Subproblem], options: PlanOptions) -> list[int]:
    """For each subproblem, enough couplings to cover both sides, within a budget that they share."""
    needed = []
    for subproblem in subproblems:
        n_cells = max(len(subproblem.source), len(subproblem.target))
        needed.append(math.ceil(n_cells / options.batch_size))
    most_needed = max(needed)

    budget = min(_MAX_COUPLINGS, _MAX_TOTAL_COUPLINGS // len(subproblems))
    # Smaller couplings are cheaper, so there may be more of them.
    batches_per_default = _DEFAULT_BATCH_SIZE // options.batch_size
    budget = max(1, budget) * max(1, batches_per_default)
    limit = options.n_couplings or min(most_needed, budget)
    # The largest subproblems get as many as the user asks for, even if fewer would cover them.
    return [limit if count == most_needed else min(count, limit) for count in needed]


def _solve_with_retries(coupler: _Coupler, n_couplings: list[int], checkpoint: Checkpoint) -> _Attempt:
    """Solve all couplings. If one stalls and the user did not set epsilon, double it and solve them again."""
    max_retries = 0 if coupler.options.epsilon else _MAX_RETRIES
    attempts = []
    for retries in range(max_retries + 1):
        epsilon = coupler.initial_epsilon * 2**retries
        couplings = _solve_all(coupler, n_couplings, retries, checkpoint)
        attempts.append(_Attempt(couplings=couplings, epsilon=epsilon, retries=retries))
        if attempts[-1].worst.error <= TOLERANCE:
            break
    # A larger epsilon does not always help, so where none converges the last need not be the best.
    return min(attempts, key=lambda attempt: np.nan_to_num(attempt.worst.error, nan=np.inf))


def _solve_all(coupler: _Coupler, n_couplings: list[int], retries: int, checkpoint: Checkpoint) -> list[Coupling]:
    """All couplings after this many `retries`: from the checkpoint, or else solved by some core or process."""
    epsilon = coupler.initial_epsilon * 2**retries
    jobs = [(index, turn) for index, count in enumerate(n_couplings) for turn in range(count)]

    def load_or_solve(job: tuple[int, int]) -> list[np.ndarray]:
        index, turn = job
        name = f"coupling-{index}-{turn}-{retries}"
        arrays = checkpoint.load(name)
        if arrays is None:
            arrays = coupler.solve(index, turn, epsilon)
            checkpoint.save(name, arrays)
        return arrays

    couplings = []
    with progress(len(jobs), "Matching cells") as bar:
        for arrays in map_in_processes(load_or_solve, jobs, one_at_a_time=coupler.has_large_couplings):
            couplings.append(Coupling.from_arrays(arrays))
            bar.update()

    process_index, n_processes = process()
    if n_processes > 1 and len(jobs) > 1:
        logger.info("Process %d solved %d of the %d couplings.", process_index, len(own_share(len(jobs))), len(jobs))
    return couplings


def _concatenate_samples(couplings: list[Coupling]) -> np.ndarray:
    """The conditional samples of all couplings, as row numbers of their concatenated targets."""
    samples = []
    offset = 0
    for coupling in couplings:
        samples.append(coupling.samples + offset)
        offset += len(coupling.target)
    return np.concatenate(samples)


def _draw_kept_sample(
    target_points: np.ndarray, samples: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each of the source `rows`, the coordinates of one of its conditional samples."""
    choices = rng.integers(_N_CONDITIONAL_SAMPLES, size=len(rows))
    return np.asarray(target_points.take(samples[rows, choices], axis=0))
