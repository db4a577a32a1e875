"""A leg's costs as functions of cell indices, scaled as the options say."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scgenot.core import costs
from scgenot.core.geodesic import Geodesic
from scgenot.core.legs import Leg, Side
from scgenot.core.options import Cost, Options

_PROBED = 1024


@dataclass(frozen=True)
class Ground:
    """A scaled cost. `typical` is the size that the default epsilon is a share of."""

    matrix: Callable[[np.ndarray, np.ndarray], np.ndarray]
    scale: float
    typical: float
    n_pieces: int = 1
    #: For a cost across two sides, the same cost within the source and within the target, unscaled.
    own: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The scaled costs between these cells."""
        values = self.matrix(rows, columns)
        values /= np.float32(self.scale)
        return values


def across(leg: Leg, options: Options, rng: np.random.Generator) -> Ground:
    """The linear cost, from source cells to target cells."""
    x, y = leg.source.features, leg.target.features
    known: dict[str, Any] = {}
    if options.cost == "geodesic":
        geodesic = _geodesic(np.vstack([x, y]), leg.graph, options, rng)
        function, known["n_pieces"] = geodesic, geodesic.n_pieces
        # The graph knows its cells by number.
        x, y = np.arange(len(x)), len(x) + np.arange(len(y))
    else:
        function = costs.pairwise(options.cost)  # type: ignore[assignment]
    if options.cost == "sq_euclidean":
        # A shift between the samples adds to every cost and leaves the plan as it is, so it must not raise epsilon.
        spread = float(x.var(axis=0, dtype=np.float64).sum() + y.var(axis=0, dtype=np.float64).sum())
        shift = x.mean(axis=0, dtype=np.float64) - y.mean(axis=0, dtype=np.float64)
        known = {"mean": spread + float(shift @ shift), "typical": spread}
    own = (lambda i: function(x[i], x[i]), lambda j: function(y[j], y[j]))
    return replace(_scaled(lambda i, j: function(x[i], y[j]), len(x), len(y), options, **known), own=own)


def self_potential(cost: np.ndarray, weights: np.ndarray, epsilon: float) -> np.ndarray:
    """The symmetric potential of matching a sample with itself, when no cell may be its own partner."""
    np.fill_diagonal(cost, np.inf)
    half = cost.min(axis=1) / 2
    cost -= half
    cost -= half[:, None]
    cost *= np.float32(-1 / epsilon)
    kernel, scaling = np.exp(np.maximum(cost, -40, out=cost), out=cost), np.ones(len(cost), np.float32)
    for _ in range(12):
        scaling = np.sqrt(scaling / (kernel @ (scaling * weights.astype(np.float32))))
    return half + np.float32(epsilon) * np.log(scaling)


def within(side: Side, cost: Cost, options: Options, rng: np.random.Generator) -> Ground:
    """The cost between the cells of one side."""
    points = side.points if side.quadratic is None else side.quadratic
    if cost == "geodesic":
        geodesic = _geodesic(points, side.graph, options, rng)
        return _scaled(geodesic, len(points), len(points), options, n_pieces=geodesic.n_pieces)
    function = costs.pairwise(cost)
    return _scaled(lambda i, j: function(points[i], points[j]), len(points), len(points), options)


def _geodesic(points: np.ndarray, graph: Any, options: Options, rng: np.random.Generator) -> Geodesic:
    return Geodesic(points, graph, options.n_neighbors, options.diffusion_time, rng)


def _scaled(
    matrix: Callable[[np.ndarray, np.ndarray], np.ndarray],
    n: int,
    m: int,
    options: Options,
    *,
    mean: float | None = None,
    typical: float | None = None,
    n_pieces: int = 1,
) -> Ground:
    """One scale serves all of a leg's couplings, so that they solve the same problem."""

    def probe() -> np.ndarray:
        rows, columns = (np.linspace(0, size - 1, min(size, _PROBED)).astype(int) for size in (n, m))
        return matrix(rows, columns).astype(np.float64)

    mean = float(np.abs(probe()).mean()) if mean is None else mean
    if not isinstance(options.scale_cost, str):
        scale = options.scale_cost
    elif options.scale_cost == "mean":
        scale = mean
    else:
        statistics: dict[str, Callable] = {"median": np.median, "max_cost": np.max, "std": np.std}
        scale = abs(float(statistics[options.scale_cost](probe())))
    scale = scale or 1.0
    return Ground(matrix, scale, (typical or mean or 1.0) / scale, n_pieces)
