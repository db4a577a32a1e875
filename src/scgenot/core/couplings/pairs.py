"""Training pairs: everything that the networks need from the couplings, in memory that is linear in the cells."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from scgenot._messages import progress
from scgenot.core import legs as legs_module
from scgenot.core.couplings import potential as potential_module
from scgenot.core.couplings.coupler import Block, Coupler
from scgenot.core.couplings.sinkhorn import Plan
from scgenot.core.legs import Leg, Side, with_context
from scgenot.core.options import Options

_PARTNERS = 32
_MOST_COUPLINGS = 16
_MOST_ROWS = 2**18
_STARVED = 64


@dataclass(frozen=True)
class Cells:
    """Rows for a network: its input, each row's leg and prior mass, its rescaling, and whether it is held out."""

    condition: np.ndarray
    leg: np.ndarray
    mass: np.ndarray
    rescaling: np.ndarray
    held_out: np.ndarray

    @classmethod
    def join(cls, parts: list["Cells"]) -> "Cells":
        """One table of all the parts."""
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])})


@dataclass(frozen=True)
class Pairs:
    """Source rows with their conditional means, a way to draw their partners, and what the solver saw."""

    source: Cells
    target: Cells
    mean: np.ndarray
    draw: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    held_out: list[Side]
    facts: list[dict[str, Any]]
    couplers: list[Coupler]


def couple(legs: list[Leg], options: Options, rng: np.random.Generator) -> Pairs:
    """Solve the couplings of every leg."""
    most_rows = max(352, _MOST_ROWS // len(legs))
    turns = [_turns(leg, options, len(legs)) for leg in legs]
    split_seed = int(rng.integers(2**31))
    sources: list[Cells] = []
    targets: list[Cells] = []
    means, partners, held_out, facts, couplers, n_targets = [], [], [], [], [], 0
    with progress(sum(turns), "Matching cells") as bar:
        for index, given in enumerate(legs):
            leg, held, dropped = legs_module.prepare(given, rng)
            coupler = Coupler(leg, options, rng, most_rows)
            held_out.append(held)
            couplers += [coupler] * options.renew_every_step
            for turn in range(turns[index]):
                block, plan = coupler.solve(turn)
                points = leg.target.points[block.columns]
                means.append(plan.conditional @ points)
                partners.append(n_targets + draw_columns(plan.conditional, _PARTNERS, rng))
                n_targets += len(points)
                sources.append(_cells(leg, index, leg.source, block.rows, block.a, plan.a, split_seed))
                targets.append(_cells(leg, index, leg.target, block.columns, block.b, plan.b, split_seed))
                facts.append(_facts(coupler, block, plan, points, means[-1]) | {"outliers": dropped * (turn == 0)})
                bar.update()
                if turn == 0 and len(legs) == 1 and _starved(coupler, facts[0]):
                    learnt = _from_potential(coupler, split_seed, rng)
                    if learnt is not None:
                        facts[0]["coupling"] = "learnt potential"
                        return Pairs(learnt[0], targets[0], learnt[1], learnt[2], held_out, facts, couplers)
    target, table = Cells.join(targets), np.concatenate(partners)
    points = np.ascontiguousarray(target.condition[:, : legs[0].target.points.shape[1]])

    def draw(rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return points[table[rows, generator.integers(_PARTNERS, size=len(rows))]]

    return Pairs(Cells.join(sources), target, np.concatenate(means), draw, held_out, facts, couplers)


def draw_columns(conditional: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """`k` columns for each row, one from each of `k` equally likely slices of the row's law."""
    cumulative = np.cumsum(conditional, axis=1)
    levels = ((np.arange(k) + rng.random((len(conditional), 1))) / k * cumulative[:, -1:]).astype(cumulative.dtype)
    found = np.stack([row.searchsorted(level) for row, level in zip(cumulative, levels, strict=True)])
    return np.minimum(found, conditional.shape[1] - 1).astype(np.int32)


def _turns(leg: Leg, options: Options, n_legs: int) -> int:
    """Enough couplings to cover both sides, within a budget that many legs share."""
    needed = -(-max(len(leg.source), len(leg.target)) // options.batch_size)
    budget = max(1, min(_MOST_COUPLINGS, 2 * _MOST_COUPLINGS // n_legs)) * max(1, 4096 // options.batch_size)
    return options.n_couplings or min(needed, budget)


def _cells(leg: Leg, index: int, side: Side, rows: np.ndarray, prior: np.ndarray, mass: np.ndarray, seed: int) -> Cells:
    # One seed for all legs: a cell that several of them share is held out of all or of none.
    order = np.random.default_rng(seed).permutation(len(side))
    held_out = order[rows] < (len(side) // 10 if len(side) >= 50 else 0)
    masses = side.masses[rows]
    condition = with_context(side.points[rows], leg.context)
    return Cells(condition, np.full(len(rows), index), prior / masses, masses * mass / prior, held_out)


def _facts(coupler: Coupler, block: Block, plan: Plan, points: np.ndarray, mean: np.ndarray) -> dict[str, Any]:
    centre = plan.b @ points
    total = plan.b @ ((points - centre) ** 2).sum(axis=1)
    return coupler.facts | {
        "coupling": "discrete",
        "leg": coupler.leg.name,
        "epsilon": coupler.epsilon,
        "cost_scale": coupler.across.scale if coupler.across else 1.0,
        "error": plan.error,
        "iterations": plan.iterations,
        "partners": float(np.exp(plan.a @ plan.entropy)),
        "n_source": len(block.rows),
        "n_target": len(block.columns),
        "explained": float(plan.a @ ((mean - centre) ** 2).sum(axis=1) / total) if total > 0 else 1.0,
        "source_share": float(1 / (plan.a**2 / block.a).sum()),
        "target_share": float(1 / (plan.b**2 / block.b).sum()),
        "mass": coupler.mass(block, plan) if coupler.options.alpha == 0 else 1.0,
    }


def _starved(coupler: Coupler, facts: dict[str, Any]) -> bool:
    """Whether the plan has run out of partners, in a problem to which a learnt potential applies."""
    leg, options = coupler.leg, coupler.options
    plain = options.alpha == 0 and options.balanced and options.cost == "sq_euclidean"
    for side in (leg.source, leg.target):
        plain &= side.weights is None and side.labels is None and side.features is side.points
        plain &= len(side) >= potential_module.LEAST_CELLS
    return options.potential and plain and facts["partners"] < _STARVED


def _from_potential(coupler: Coupler, seed: int, rng: np.random.Generator) -> tuple[Cells, np.ndarray, Callable] | None:
    leg = coupler.leg
    assert coupler.across is not None
    centre = leg.target.points.mean(axis=0)
    x = leg.source.points - leg.source.points.mean(axis=0)
    potential = potential_module.learn(x, leg.target.points - centre, coupler.epsilon * coupler.across.scale, rng)
    if potential is None:
        return None
    rows = rng.permutation(len(x))[:_MOST_ROWS]
    x, uniform = x[rows], np.full(len(rows), 1 / len(rows))
    logits = potential.source_logits(x)

    def draw(chosen: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return centre + potential.draw(x[chosen], logits[chosen], generator)

    return _cells(leg, 0, leg.source, rows, uniform, uniform, seed), centre + potential.mean(x), draw
