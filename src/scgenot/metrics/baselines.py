"""Simple methods that any result should be compared with."""

from typing import Any

import numpy as np

from scgenot._checks import Seed, as_count, as_generator, as_points
from scgenot.core.legs import Leg, Side, checked_spaces
from scgenot.core.options import Options


def independent_baseline(y: Any, n_cells: int, *, n_samples: int = 1, rng: Seed = 0) -> np.ndarray:
    """Random target cells as partners, shaped cells by samples by dimensions."""
    y = as_points(y, "y")
    return y[as_generator(rng).integers(len(y), size=(as_count(n_cells, "n_cells"), as_count(n_samples, "n_samples")))]


def mean_shift_baseline(x: Any, y: Any, x_new: Any = None) -> np.ndarray:
    """`x_new`, or else `x`, moved by the difference between the means of `y` and `x`."""
    x = as_points(x, "x")
    moved = x if x_new is None else as_points(x_new, "x_new", columns=x.shape[1])
    return moved + as_points(y, "y", columns=x.shape[1]).mean(axis=0) - x.mean(axis=0)


def discrete_plan(
    x: Any, y: Any, *, x_shared: Any = None, y_shared: Any = None, rng: Seed = 0, **options: Any
) -> np.ndarray:
    """The dense entropic plan of mass 1 between all cells. `options` are those of :class:`scgenot.GENOT`."""
    leg = _leg(x, y, x_shared, y_shared, options)
    whole = Options.parse(options | {"batch_size": max(2, len(leg.source), len(leg.target))})
    return _solve(leg, whole, rng)[1].matrix


def barycentric_baseline(
    x: Any, y: Any, x_new: Any = None, *, x_shared: Any = None, y_shared: Any = None, rng: Seed = 0, **options: Any
) -> np.ndarray:
    """The discrete plan's barycentric projection, extended to `x_new`, or else `x`, by linear regression.

    The plan is on at most ``batch_size`` cells a side. `options` are those of :class:`scgenot.GENOT`.
    """
    leg = _leg(x, y, x_shared, y_shared, options)
    new = leg.source.points if x_new is None else as_points(x_new, "x_new", columns=leg.source.points.shape[1])
    return barycentric_projection(leg, Options.parse(options), new, rng)


def barycentric_projection(leg: Leg, options: Options, new: np.ndarray, rng: Seed) -> np.ndarray:
    """The discrete baseline of one leg, at the source points `new`."""
    own, (block, plan) = leg.source.points, _solve(leg, options, rng)
    projected, centre = plan.conditional @ leg.target.points[block.columns], plan.a @ own[block.rows]
    root = np.sqrt(plan.a)[:, None]
    slopes = np.linalg.lstsq(root * (own[block.rows] - centre), root * (projected - plan.a @ projected), rcond=1e-5)[0]
    return ((new - centre) @ slopes + plan.a @ projected).astype(np.float32)


def _leg(x: Any, y: Any, x_shared: Any, y_shared: Any, options: dict[str, Any]) -> Leg:
    x, y, x_shared, y_shared = checked_spaces(x, y, x_shared, y_shared, Options.parse(options).alpha)
    return Leg(Side(x, x_shared), Side(y, y_shared))


def _solve(leg: Leg, options: Options, rng: Seed) -> Any:
    from scgenot.core.couplings.coupler import Coupler

    return Coupler(leg, options, as_generator(rng)).solve(0)
