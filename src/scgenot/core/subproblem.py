"""What is to be matched: pairs of samples that share one conditional flow."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from scgenot._checks import as_points, same_rows
from scgenot.core.neighbors import nearest
from scgenot.core.subsample import StratifiedBatches, sort_key, spread_subset

Graph: TypeAlias = sparse.csr_array

# Target cells kept out of the plans: enough for an energy distance to within a percent of their spread.
_MOST_HELD_OUT = 512


@dataclass(frozen=True)
class Side:
    """The cells of one sample, one row each.

    The flow sees `points`. The linear cost compares `linear` across the two sides, and the quadratic cost compares
    `quadratic` within a side, along `graph` if it is geodesic. Cells with different `labels` are kept apart; -1 is
    no label, and each kind of label has a column. `weights` are prior masses. `clusters` has a column of codes for
    each table of the subproblem's penalties.
    """

    points: np.ndarray
    linear: np.ndarray | None = None
    quadratic: np.ndarray | None = None
    weights: np.ndarray | None = None
    labels: np.ndarray | None = None
    graph: Graph | None = None
    clusters: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.points)

    @property
    def masses(self) -> np.ndarray:
        """The prior masses, with mean 1."""
        return np.ones(len(self)) if self.weights is None else self.weights / self.weights.mean()

    @property
    def features(self) -> np.ndarray:
        """Coordinates in which the sample's populations are told apart."""
        return self.points if self.linear is None else self.linear

    @property
    def shape(self) -> np.ndarray:
        """Coordinates whose distances the quadratic term keeps."""
        return self.points if self.quadratic is None else self.quadratic

    def take(self, rows: np.ndarray) -> "Side":
        """The same side, with these cells only."""
        taken: dict[int, Any] = {id(None): None}
        for name, values in vars(self).items():
            if id(values) not in taken:
                taken[id(values)] = values[rows][:, rows] if name == "graph" else values[rows]
        return Side(**{name: taken[id(values)] for name, values in vars(self).items()})


@dataclass(frozen=True)
class Subproblem:
    """A source and a target. `context` tells the flow which subproblem it is on; `graph` joins the cells of both sides.

    With `pooled_growth`, a cell's rescaling is that of its neighbourhood: for when whole populations lack a partner,
    and a single cell's mass is mostly noise. `penalties` are tables of source by target clusters, whose sum adds to the
    cost, in units of the default blur. If the target's weights only even out its shares, it is `evened`, and no
    network learns them.
    """

    source: Side
    target: Side
    context: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    graph: Graph | None = None
    name: str = ""
    pooled_growth: bool = False
    penalties: np.ndarray | None = None
    evened: bool = False

    def batches(self, n: int, m: int, rng: np.random.Generator) -> tuple[StratifiedBatches, ...]:
        """Choose cells: successive subsets of at most `n` of the source and `m` of the target."""
        sides = ((self.source, n), (self.target, m))
        return tuple(StratifiedBatches(side.features, side.masses, size, rng) for side, size in sides)

    def take(self, rows: np.ndarray, columns: np.ndarray) -> "Subproblem":
        """The same subproblem, with these source and target cells only."""
        both = np.concatenate([rows, len(self.source) + columns])
        graph = None if self.graph is None else self.graph[both][:, both]
        return replace(self, source=self.source.take(rows), target=self.target.take(columns), graph=graph)


def checked_sides(
    x: ArrayLike, y: ArrayLike, x_shared: ArrayLike | None, y_shared: ArrayLike | None, alpha: float
) -> tuple[Side, Side]:
    """The user's arrays, if they suit the problem that `alpha` chooses."""
    x, y = as_points(x, "x"), as_points(y, "y")
    if x_shared is not None and y_shared is not None:
        left = same_rows(as_points(x_shared, "x_shared"), x, "x_shared", "x")
        right = same_rows(as_points(y_shared, "y_shared", columns=left.shape[1]), y, "y_shared", "y")
        return Side(x, left, x), Side(y, right, y)
    if 0 < alpha < 1 or x_shared is not None or y_shared is not None:
        raise ValueError("The fused problem needs both x_shared and y_shared. Without shared features use alpha=1.")
    if alpha == 0 and x.shape[1] != y.shape[1]:
        raise ValueError(
            f"The linear problem (alpha=0) needs one space, but x has {x.shape[1]} dimensions and y {y.shape[1]}. "
            "Use alpha=1, or an alpha between 0 and 1 with x_shared and y_shared."
        )
    return Side(x), Side(y)


def with_context(points: np.ndarray, context: np.ndarray) -> np.ndarray:
    """What the networks are conditioned on: each cell's coordinates, then its context."""
    return np.hstack([points, np.broadcast_to(context, (len(points), context.shape[-1]))], dtype=np.float32)


def outliers(points: np.ndarray) -> np.ndarray:
    """Mark points that lie alone and over five times as far out as the bulk. They would set every scale of a fit."""
    radius = np.linalg.norm(points - np.median(points[:: max(1, len(points) // 10_000)], axis=0), axis=1)
    bulk = np.quantile(radius, 0.98, method="lower")
    far = np.flatnonzero(radius > 5 * bulk)
    marked = np.zeros(len(points), bool)
    if bulk > 0 and len(points) >= 10 and len(far):
        gap = nearest(points[far], points[far], 5)[1][:, -1] if len(far) >= 5 else np.inf
        marked[far] = gap > radius[far] / 2
    return marked


def split(subproblem: Subproblem, rng: np.random.Generator) -> tuple[Subproblem, Side, int]:
    """Return the subproblem to fit, the target cells that are held out of it, and the number of outliers dropped."""
    rows, columns = _usable(subproblem.source), _usable(subproblem.target)
    dropped = len(subproblem.source) + len(subproblem.target) - len(rows) - len(columns)
    size = min(_MOST_HELD_OUT, len(columns) // 16) if len(columns) >= 128 else 0
    held_out = spread_subset(subproblem.target.features[columns], size, rng)
    return subproblem.take(rows, np.delete(columns, held_out)), subproblem.target.take(columns[held_out]), dropped


def _usable(side: Side) -> np.ndarray:
    """The cells that are no outliers, in an order that their values decide, so that row order cannot matter."""
    keep = np.ones(len(side), bool)
    for values in {id(v): v for v in (side.points, side.linear, side.quadratic) if v is not None}.values():
        keep &= ~outliers(values)
    order = np.argsort(sort_key(side.points), kind="stable")
    return order[keep[order]]


def held_out_rule(subproblems: list[Subproblem], seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """What marks the tenth of the cells on which no network trains. A cell of several subproblems is so in all."""
    keys = np.unique(
        np.concatenate([sort_key(side.points) for one in subproblems for side in (one.source, one.target)])
    )
    # Fewer than five held-out cells would end training by chance.
    enough = sum(len(one.source) for one in subproblems) >= 50
    marked = np.random.default_rng(seed).permutation(len(keys)) < len(keys) // 10 * enough
    return lambda points: marked[np.minimum(np.searchsorted(keys, sort_key(points)), len(keys) - 1)]
