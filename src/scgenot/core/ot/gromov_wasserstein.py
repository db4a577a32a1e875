"""Entropic Gromov-Wasserstein from several starts.

The solver alternates between linearising the quadratic term and Sinkhorn (Peyré, Cuturi and Solomon 2016). The term
has many local minima, each a different orientation of one side against the other. So several starts are annealed, and
the best orientation serves all later plans of the subproblem.
"""

from dataclasses import dataclass

import numpy as np

from scgenot.core.ot import sinkhorn
from scgenot.core.ot.costs import sq_euclidean
from scgenot.core.ot.output import Plan
from scgenot.core.ot.problem import ROUGH_TOLERANCE, Block, TransportProblem
from scgenot.core.ot.quadratic import Moments
from scgenot.core.parallel import map_in_threads

# Starts are annealed on few cells, where that is quick. Their ranking there is noisy, so the best go on to more cells.
_SEARCH_SIZE = 352
_RANKING_SIZE = 1408
_N_FINALISTS = 4
# Without a linear term, the starts are the 8 mirror images of three axes and 16 rotations. With one, fewer are needed,
# since the start that follows it is usually the best.
_N_STARTS = 24
_N_FUSED_STARTS = 5
_N_MIRRORED_AXES = 3
# A start matches this many principal coordinates, of total variance 1, at this epsilon.
_N_START_AXES = 4
_START_EPSILON = 0.3
# Annealing lowers epsilon geometrically, in this many steps, from this multiple of the default.
_N_ANNEALING_STEPS = 6
_ANNEALING_START = 5
# At the final epsilon, the descent takes at most this many more steps, and ends once two in a row are this similar.
_MAX_FINAL_STEPS = 20
_CONVERGED_SIMILARITY = 1 - 2e-5
# The similarity from which two results are one orientation; mirror images in a single axis fall below it.
_SAME_ORIENTATION = 0.9


@dataclass(frozen=True, kw_only=True)
class Orientation:
    """The result of the search.

    Attributes
    ----------
    moments
        Those of the best plan.
    n_starts, n_distinct
        How many starts were tried, and how many distinct orientations the finalists ended in.
    gap
        The best one's lead over the next, as a fraction of what it gains over the independent plan. At most 1.
    """

    moments: Moments
    n_starts: int
    n_distinct: int
    gap: float


@dataclass(frozen=True, kw_only=True)
class _LocalMinimum:
    objective: float
    moments: Moments


def find_orientation(problem: TransportProblem, rng: np.random.Generator) -> Orientation:
    """Anneal several starts on few cells, then rank the distinct results on more, by the objective alone."""
    default_n_starts = _N_STARTS if problem.linear is None else _N_FUSED_STARTS
    n_starts = problem.options.n_starts or default_n_starts
    search_block = problem.block(*problem.subproblem.first_batches(_SEARCH_SIZE, rng))
    ranking_block = problem.block(*problem.subproblem.first_batches(_RANKING_SIZE, rng))

    first_epsilon = max(_ANNEALING_START * problem.default_epsilon, problem.epsilon)
    schedule = list(np.geomspace(first_epsilon, problem.epsilon, _N_ANNEALING_STEPS))
    starts = _starts(problem, search_block, n_starts, rng)
    candidates = _distinct_minima(problem, search_block, starts, schedule)

    finalists = [candidate.moments for candidate in candidates[:_N_FINALISTS]]
    minima = _distinct_minima(problem, ranking_block, finalists, [problem.epsilon])
    return Orientation(
        moments=minima[0].moments,
        n_starts=n_starts,
        n_distinct=len(minima),
        gap=_relative_gap(problem, ranking_block, minima),
    )


def _starts(problem: TransportProblem, block: Block, n_starts: int, rng: np.random.Generator) -> list[Moments]:
    """The first start follows the linear term, if there is one. The others align the sides' principal axes."""
    starts = []
    if block.linear_cost is not None:
        plan = problem.solve(block, None, problem.default_epsilon, rough=True)
        starts.append(problem.moments(block, plan))

    assert problem.quadratic is not None
    source = problem.quadratic.source
    target = problem.quadratic.target
    n_axes = min(_N_START_AXES, source.principal_axes.shape[1], target.principal_axes.shape[1])
    source_features, target_features = block.features
    x = source.principal_coordinates(source_features, n_axes)
    y = target.principal_coordinates(target_features, n_axes)
    for index in range(n_starts - len(starts)):
        cost = sq_euclidean(x @ _orthogonal_matrix(index, n_axes, rng), y)
        plan = sinkhorn.solve(
            cost, block.a, block.b, _START_EPSILON, tolerance=ROUGH_TOLERANCE, solver=problem.options.solver
        )
        starts.append(problem.moments(block, plan))
    return starts


def _orthogonal_matrix(index: int, n_axes: int, rng: np.random.Generator) -> np.ndarray:
    """The first indices give each reflection of the leading axes, and later ones a random orthogonal matrix."""
    n_reflections = 2 ** min(n_axes, _N_MIRRORED_AXES)
    if index < n_reflections or n_axes == 1:
        # Each bit of the index says whether one axis is mirrored.
        signs = [-1.0 if (index >> axis) & 1 else 1.0 for axis in range(n_axes)]
        return np.diag(signs)
    orthogonal, triangular = np.linalg.qr(rng.standard_normal((n_axes, n_axes)))
    # These signs make the draw uniform (Mezzadri 2007).
    return np.asarray(orthogonal * np.sign(np.diag(triangular)))


def _distinct_minima(
    problem: TransportProblem, block: Block, starts: list[Moments], schedule: list[float]
) -> list[_LocalMinimum]:
    """Descend from each start, and return one minimum for each orientation, the best first."""
    minima = list(map_in_threads(lambda start: _descend(problem, block, start, schedule), starts))
    minima.sort(key=lambda minimum: minimum.objective)

    distinct: list[_LocalMinimum] = []
    for minimum in minima:
        similarities = [minimum.moments.similarity(better.moments) for better in distinct]
        if all(similarity < _SAME_ORIENTATION for similarity in similarities):
            distinct.append(minimum)
    return distinct


def _descend(problem: TransportProblem, block: Block, moments: Moments, schedule: list[float]) -> _LocalMinimum:
    """Alternate between linearising and Sinkhorn, through a schedule of epsilons and then until little changes."""
    epsilons = schedule + [schedule[-1]] * _MAX_FINAL_STEPS
    potential = None
    for step, epsilon in enumerate(epsilons, start=1):
        plan = problem.solve(block, moments, epsilon, potential, rough=True)
        potential = plan.potential
        previous = moments
        moments = problem.moments(block, plan)
        is_annealed = step >= len(schedule)
        if is_annealed and moments.similarity(previous) > _CONVERGED_SIMILARITY:
            break
    return _LocalMinimum(objective=problem.objective(block, plan, moments), moments=moments)


def _relative_gap(problem: TransportProblem, block: Block, minima: list[_LocalMinimum]) -> float:
    """The best minimum's lead over the next, as a fraction of its lead over the independent plan."""
    if len(minima) == 1:
        return 1.0
    best, runner_up = minima[:2]
    independent = _independent_plan(block)
    baseline = problem.objective(block, independent, problem.moments(block, independent))
    gain = max(baseline - best.objective, 1e-30)
    return min((runner_up.objective - best.objective) / gain, 1.0)


def _independent_plan(block: Block) -> Plan:
    """The product of the two marginals, which pairs cells at random."""
    n_rows = len(block.a)
    target_entropy = -block.b @ np.log(block.b)
    return Plan(
        conditional=np.tile(block.b.astype(np.float32), (n_rows, 1)),
        a=block.a,
        potential=np.zeros(len(block.b)),
        entropy=np.full(n_rows, target_entropy),
        error=0.0,
        iterations=0,
    )
