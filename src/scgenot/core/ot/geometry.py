"""Geometries: a cost function that is bound to two sets of cells, and scaled as the options say."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scgenot.core.options import PlanOptions
from scgenot.core.ot.costs import Cost, Pairwise, pairwise
from scgenot.core.ot.geodesic import Geodesic
from scgenot.core.ot.iterations import LOG_KERNEL_FLOOR
from scgenot.core.subproblem import Graph, Side, Subproblem

# Cells a side on which a cost's scale is measured; a million pairs give it to a few percent.
_PROBE_SIZE = 1024
# The symmetric Sinkhorn iteration converges within a few steps (Feydy et al. 2019).
_SYMMETRIC_ITERATIONS = 12

_SCALE_STATISTICS: dict[str, Callable[[np.ndarray], float]] = {
    "median": np.median,
    "max_cost": np.max,
    "std": np.std,
}


@dataclass(frozen=True)
class Geometry:
    """A scaled cost between two sets of cells, which is evaluated on any subsets of them.

    Attributes
    ----------
    cost_function, x, y
        The cost, and its arguments for all cells: coordinates, or for the geodesic cost the cells' numbers.
    scale
        What the cost is divided by.
    typical_cost
        The size of a scaled cost. The default epsilon is a fraction of it.
    n_components
        Connected components of a geodesic cost's graph.
    """

    cost_function: Pairwise
    x: np.ndarray
    y: np.ndarray
    scale: float = 1.0
    typical_cost: float = 1.0
    n_components: int = 1

    def cost_matrix(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The scaled costs between the cells `rows` of `x` and the cells `columns` of `y`."""
        cost = self.cost_function(self.x[rows], self.y[columns])
        cost /= np.float32(self.scale)
        return cost

    def self_potential(self, points: np.ndarray, weights: np.ndarray, epsilon: float) -> np.ndarray:
        """The symmetric Sinkhorn potential of transporting `points` to themselves, but no cell to itself.

        It is the debiasing term of the Sinkhorn divergence. `points` are rows of `x` or of `y`.
        """
        cost = self.cost_function(points, points) / np.float32(self.scale)
        np.fill_diagonal(cost, np.inf)

        # Half the cost to the nearest other cell is absorbed into the kernel, so that it does not underflow.
        absorbed = cost.min(axis=1) / 2
        kernel = (absorbed + absorbed[:, None] - cost) / np.float32(epsilon)
        np.maximum(kernel, LOG_KERNEL_FLOOR, out=kernel)
        np.exp(kernel, out=kernel)

        weights = weights.astype(np.float32)
        scaling = np.ones_like(absorbed)
        for _ in range(_SYMMETRIC_ITERATIONS):
            scaling = np.sqrt(scaling / (kernel @ (scaling * weights)))
        return np.asarray(absorbed + np.float32(epsilon) * np.log(scaling))


def centred_cost(subproblem: Subproblem) -> tuple[float, float]:
    """The mean squared distance between the sides once both are centred, and its fraction of the uncentred one.

    If neither side varies, the first is the squared distance between them, and the fraction is 1.
    """
    x = subproblem.source.features
    y = subproblem.target.features
    source_variance = x.var(axis=0, dtype=np.float64).sum()
    target_variance = y.var(axis=0, dtype=np.float64).sum()
    variance = float(source_variance + target_variance)
    shift = x.mean(axis=0, dtype=np.float64) - y.mean(axis=0, dtype=np.float64)
    sq_shift = float((shift**2).sum())
    if variance == 0:
        return sq_shift, 1.0
    return variance, variance / (variance + sq_shift)


def between_sides(
    subproblem: Subproblem,
    options: PlanOptions,
    centred_fraction: float | None,
    rng: np.random.Generator,
) -> Geometry:
    """The geometry of the linear term, from source cells to target cells.

    A shift between the samples adds to every squared distance and leaves the plan as it is, so it must not raise
    epsilon. All subproblems of a fit are scaled as if their :func:`centred_cost` were the same `centred_fraction` of
    their mean cost. With `None`, the subproblem's own fraction is used.
    """
    x = subproblem.source.features
    y = subproblem.target.features
    if options.cost == "geodesic":
        joint = _geodesic_geometry(np.vstack([x, y]), subproblem.graph, options, rng)
        geometry = replace(joint, x=joint.x[: len(x)], y=joint.y[len(x) :])
        return _scale_by_probing(geometry, options)

    geometry = Geometry(cost_function=pairwise(options.cost), x=x, y=y)
    if options.cost != "sq_euclidean":
        return _scale_by_probing(geometry, options)
    typical_cost, subproblem_fraction = centred_cost(subproblem)
    mean_cost = typical_cost / (centred_fraction or subproblem_fraction)
    return _scale(geometry, options, mean_cost=mean_cost, typical_cost=typical_cost)


def within_side(side: Side, cost: Cost, options: PlanOptions, rng: np.random.Generator) -> Geometry:
    """The geometry of one side's cells among themselves, for the quadratic term."""
    if cost == "geodesic":
        geometry = _geodesic_geometry(side.shape, side.graph, options, rng)
    else:
        geometry = Geometry(cost_function=pairwise(cost), x=side.shape, y=side.shape)
    return _scale_by_probing(geometry, options)


def _geodesic_geometry(
    points: np.ndarray, graph: Graph | None, options: PlanOptions, rng: np.random.Generator
) -> Geometry:
    geodesic = Geodesic(points, graph, options.n_neighbors, options.diffusion_time, rng)
    # The graph knows its cells by number.
    numbers = np.arange(len(points))
    return Geometry(
        cost_function=geodesic,
        x=numbers,
        y=numbers,
        n_components=geodesic.n_components,
    )


def _scale_by_probing(geometry: Geometry, options: PlanOptions) -> Geometry:
    """Scale a geometry whose mean cost has no closed form."""
    mean_cost = float(np.abs(_probe(geometry)).mean(dtype=np.float64))
    return _scale(geometry, options, mean_cost=mean_cost, typical_cost=mean_cost)


def _scale(geometry: Geometry, options: PlanOptions, *, mean_cost: float, typical_cost: float) -> Geometry:
    """Apply the option `scale_cost`. One scale serves all couplings of a subproblem."""
    if not isinstance(options.scale_cost, str):
        scale = options.scale_cost
    elif options.scale_cost == "mean":
        scale = mean_cost or 1.0
    else:
        statistic = _SCALE_STATISTICS[options.scale_cost]
        scale = abs(float(statistic(_probe(geometry)))) or 1.0
    return replace(geometry, scale=scale, typical_cost=(typical_cost or 1.0) / scale)


def _probe(geometry: Geometry) -> np.ndarray:
    """The costs between evenly spaced cells of both sides."""
    rows = _evenly_spaced(len(geometry.x))
    columns = _evenly_spaced(len(geometry.y))
    return geometry.cost_matrix(rows, columns)


def _evenly_spaced(n_cells: int) -> np.ndarray:
    return np.linspace(0, n_cells - 1, min(n_cells, _PROBE_SIZE)).astype(int)
