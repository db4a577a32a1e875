"""The geodesic cost: minus the logarithm of the heat kernel of a neighbour graph.

By Varadhan's formula, -t log exp(-tL) approaches a multiple of the squared geodesic distance as the time t shrinks.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse import csgraph

from scgenot.core.neighbors import closest, neighbor_graph
from scgenot.core.ot.costs import sq_euclidean
from scgenot.core.parallel import map_blocks

# The heat kernel is dense, and squaring it takes under a second at this size.
_MAX_NODES = 1536
# Single precision is twice as fast. It is tried for a graph of at most this diameter, and kept if no entry of the
# kernel is below the second number, which is far above those that were rounded to 0.
_MAX_SINGLE_PRECISION_DIAMETER = 10
_MIN_SINGLE_PRECISION_HEAT = 1e-15
# Scaling and squaring leaves a time step of at most 1/2, for which this many Taylor terms suffice.
_TAYLOR_ORDER = 5
_MIN_SQUARINGS = 4
# The heat from this many points, to all others, stays in the processor's cache.
_BLOCK_SIZE = 64
# The default diffusion time is half the graph's diameter in hops, and at least this.
_MIN_DIFFUSION_TIME = 3.0
# Added to the length of every edge, so that the strongest one does not have length zero.
_MIN_EDGE_LENGTH = 0.1


def heat_kernel(graph: np.ndarray, time: float, dtype: DTypeLike = np.float64) -> np.ndarray:
    """The matrix exponential exp(-time L) of a dense graph's normalised Laplacian L, by scaling and squaring.

    A series of positive terms and repeated squaring keep the relative precision of the tiny entries, whose
    logarithms are the long distances. A spectral or Chebyshev expansion would leave only rounding noise there.
    """
    n_nodes = len(graph)
    n_squarings = max(_MIN_SQUARINGS, int(np.ceil(np.log2(time))) + 1)
    step = time / 2**n_squarings

    # With the normalised adjacency A, L = I - A and exp(-step L) = exp(-step) exp(step A).
    degree = np.maximum(graph.sum(axis=1), 1e-300)
    root_degree = np.sqrt(degree)
    adjacency = sparse.csr_array(graph) / root_degree[:, None] / root_degree * step
    adjacency = sparse.csr_array(adjacency, dtype=dtype)
    kernel = np.empty((n_nodes, n_nodes), dtype)

    def sum_series(start: int) -> None:
        identity = np.eye(n_nodes, min(_BLOCK_SIZE, n_nodes - start), -start, dtype)
        columns = identity + adjacency[:, start : start + _BLOCK_SIZE].toarray() / _TAYLOR_ORDER
        for order in range(_TAYLOR_ORDER - 1, 0, -1):  # Horner's scheme.
            columns = identity + adjacency @ columns / order
        kernel[start : start + _BLOCK_SIZE] = np.exp(-step) * columns.T

    map_blocks(sum_series, range(0, n_nodes, _BLOCK_SIZE))
    for _ in range(n_squarings):
        kernel[kernel < _floor(kernel)] = 0
        kernel = kernel @ kernel.T
    kernel[kernel < _floor(kernel)] = 0
    return kernel


def _floor(heat: np.ndarray) -> float:
    """The product of two entries above this is still a normal number, and subnormal ones are slow."""
    return float(np.sqrt(np.finfo(heat.dtype).smallest_normal))


def _quick_heat_kernel(graph: np.ndarray, time: float, diameter: float) -> np.ndarray:
    """The heat kernel, in single precision if that can hold all its entries."""
    if diameter <= _MAX_SINGLE_PRECISION_DIAMETER:
        kernel = heat_kernel(graph, time, np.float32)
        if kernel.min() >= _MIN_SINGLE_PRECISION_HEAT:
            return kernel
    return heat_kernel(graph, time)


class Geodesic:
    """The geodesic cost between any two subsets of some points, which are given by their indices.

    A large graph is coarsened to at most 1,536 nodes, in which each point has soft memberships. Where no heat
    arrives, as between connected components, a pair costs more than any connected pair, and more the farther apart
    it lies.

    Parameters
    ----------
    points
        Cells by dimensions.
    graph
        Their connectivities, or `None` to build a graph of `k` nearest neighbours.
    time
        The diffusion time, or `None` to choose it from the graph's diameter.
    """

    def __init__(self, points: np.ndarray, graph: Any, k: int, time: float | None, rng: np.random.Generator) -> None:
        self.points = points
        if graph is None:
            # Copies of one cell would fill each other's neighbour lists and cut themselves off.
            vertices, vertex_of_point = np.unique(points, axis=0, return_inverse=True)
            graph = neighbor_graph(vertices, k, rng)
        else:
            vertices = points
            vertex_of_point = np.arange(len(points))
            graph = sparse.csr_array(graph, dtype=np.float64)
            graph = graph.maximum(graph.T)
        n_components, _ = csgraph.connected_components(graph, directed=False)
        self.n_components = int(n_components)

        memberships, coarse_graph = _coarsen(vertices, graph, rng)
        diameter = _diameter(coarse_graph)
        self.time = time or max(_MIN_DIFFUSION_TIME, diameter / 2)
        self.kernel = _quick_heat_kernel(coarse_graph.toarray(), self.time, diameter)
        self.memberships = memberships[vertex_of_point.ravel()].astype(self.kernel.dtype)

        # A disconnected pair costs `max_cost`, plus its squared distance in the units of the other costs.
        connected_costs = -self.time * np.log(self.kernel[self.kernel > 0])
        mean_sq_distance = 2 * float(points.var(axis=0).sum())
        self.max_cost = float(connected_costs.max())
        self.cost_per_sq_distance = float(connected_costs.mean()) / (mean_sq_distance or 1.0)

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The matrix of costs between the points `rows` and the points `columns`."""
        cost = np.empty((len(rows), len(columns)), np.float32)
        column_memberships = self.memberships[columns]

        def fill(start: int) -> None:
            sources = rows[start : start + _BLOCK_SIZE]
            heat_at_nodes = self.memberships[sources] @ self.kernel
            heat = column_memberships @ np.ascontiguousarray(heat_at_nodes.T)
            cost[start : start + _BLOCK_SIZE] = self._cost_of_heat(heat, columns, sources).T

        map_blocks(fill, range(0, len(rows), _BLOCK_SIZE))
        return cost

    def _cost_of_heat(self, heat: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The costs between the points `rows` and `columns`, from the `heat` between them, which is overwritten."""
        is_disconnected = heat == 0
        np.maximum(heat, _floor(heat), out=heat)
        cost: np.ndarray = np.log(heat, out=heat)
        cost *= -self.time
        if is_disconnected.any():
            sq_distances = sq_euclidean(self.points[rows], self.points[columns])
            cost[is_disconnected] = self.max_cost + self.cost_per_sq_distance * sq_distances[is_disconnected]
        return cost


def _coarsen(points: np.ndarray, graph: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    """Soft memberships of the points in the nodes of a smaller graph, and that graph."""
    n_points = len(points)
    if n_points <= _MAX_NODES:
        return sparse.eye_array(n_points, format="csr"), graph

    seeds = np.sort(rng.choice(n_points, _MAX_NODES, replace=False))
    node_of_point = _nearest_seed(points, graph, seeds)
    entries = (np.arange(n_points), node_of_point)
    assignment = sparse.csr_array((np.ones(n_points), entries), shape=(n_points, _MAX_NODES))
    coarse_graph = assignment.T @ graph @ assignment

    # One step of a lazy random walk softens the assignment.
    with_loops = graph + sparse.eye_array(n_points)
    walk = sparse.diags_array(1 / with_loops.sum(axis=1)) @ with_loops
    return sparse.csr_array(walk @ assignment), sparse.csr_array(coarse_graph)


def _nearest_seed(points: np.ndarray, graph: Any, seeds: np.ndarray) -> np.ndarray:
    """For each point, the position in `seeds` of the nearest one along the graph, or else in space."""
    # Invert the Gaussian kernel, which turns connectivities back into lengths.
    affinities = np.maximum(graph.data / graph.data.max(), 1e-30)
    lengths = graph.copy()
    lengths.data = _MIN_EDGE_LENGTH + np.sqrt(-np.log(affinities))
    _, _, seed_of_point = csgraph.dijkstra(lengths, indices=seeds, min_only=True, return_predecessors=True)

    positions = np.searchsorted(seeds, seed_of_point)
    is_unreached = seed_of_point < 0
    if is_unreached.any():
        positions[is_unreached] = closest(points[is_unreached], points[seeds])
    return np.asarray(positions)


def _diameter(graph: Any) -> float:
    """The longest shortest path in hops, estimated by a double sweep in every connected component."""
    _, components = csgraph.connected_components(graph, directed=False)
    hops = np.zeros(len(components))
    for _ in range(2):
        farthest_first = np.argsort(-hops, kind="stable")
        _, first_of_component = np.unique(components[farthest_first], return_index=True)
        starts = farthest_first[first_of_component]
        hops = csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True)
    return float(hops.max())
