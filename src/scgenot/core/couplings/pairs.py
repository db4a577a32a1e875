"""Training pairs: everything that the networks need from the couplings, in memory that is linear in the cells."""

import json
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from scgenot._messages import progress
from scgenot.core import legs as legs_module
from scgenot.core.checkpoint import Checkpoint
from scgenot.core.couplings import potential as potential_module
from scgenot.core.couplings.coupler import Block, Coupler
from scgenot.core.couplings.sinkhorn import Plan
from scgenot.core.legs import Leg, Side, with_context
from scgenot.core.neighbors import nearest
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
    held_out: list[np.ndarray]
    facts: list[dict[str, Any]]
    couplers: list[Coupler]


def couple(legs: list[Leg], options: Options, seed: int, checkpoint: Checkpoint) -> Pairs:
    """Solve the couplings of every leg. Each has its own random stream, so finished ones can be skipped."""
    parts: list[dict[str, Any]] = []
    couplers: list[Coupler] = []
    with progress(sum(_turns(leg, options, len(legs)) for leg in legs), "Matching cells") as bar:
        for index, given in enumerate(legs):
            # A new coupling at every step needs the coupler itself, which is not kept.
            part = None if options.renew_every_step else checkpoint.load(f"leg-{index}")
            if part is None:
                part, coupler, learnt = _couple_leg(given, index, len(legs), options, seed, bar)
                couplers += [coupler] * options.renew_every_step
                if learnt is not None:
                    facts = [json.loads(str(part["facts"]))[0] | {"coupling": "learnt potential"}]
                    return Pairs(
                        learnt[0], _joined([part], "target"), learnt[1], learnt[2], [part["held_out"]], facts, couplers
                    )
                checkpoint.save(f"leg-{index}", part)
            parts.append(part)
    target, starts = _joined(parts, "target"), np.cumsum([0] + [len(part["target.leg"]) for part in parts])
    table = np.concatenate([part["partners"] + np.int32(start) for part, start in zip(parts, starts, strict=False)])
    points = np.ascontiguousarray(target.condition[:, : legs[0].target.points.shape[1]])

    def draw(rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return points[table[rows, generator.integers(_PARTNERS, size=len(rows))]]

    facts = [fact for part in parts for fact in json.loads(str(part["facts"]))]
    mean, held_out = np.concatenate([part["mean"] for part in parts]), [part["held_out"] for part in parts]
    return Pairs(_joined(parts, "source"), target, mean, draw, held_out, facts, couplers)


def _couple_leg(
    given: Leg, index: int, n_legs: int, options: Options, seed: int, bar: Any
) -> tuple[dict, Coupler, Any]:
    """One leg's pairs as named arrays, its coupler, and the pairs of a learnt potential if that replaces them."""
    rng = np.random.default_rng([seed, index])
    leg, held_out, dropped = legs_module.prepare(given, rng)
    coupler = Coupler(leg, options, rng, max(352, _MOST_ROWS // n_legs))
    blocks, facts, learnt, n_targets = [], [], None, 0
    for turn in range(_turns(given, options, n_legs)):
        block, plan = coupler.solve(turn)
        points = leg.target.points[block.columns]
        arrays = {
            "mean": plan.conditional @ points,
            "partners": n_targets + draw_columns(plan.conditional, _PARTNERS, rng),
        }
        sides = {
            "source": (leg.source, block.rows, block.a, plan.a),
            "target": (leg.target, block.columns, block.b, plan.b),
        }
        for name, side in sides.items():
            arrays |= {f"{name}.{field}": values for field, values in vars(_cells(leg, index, *side, seed)).items()}
        blocks.append(arrays)
        facts.append(_facts(coupler, block, plan, points, arrays["mean"]) | {"outliers": dropped * (turn == 0)})
        n_targets += len(points)
        bar.update()
        if (
            turn == 0
            and n_legs == 1
            and _starved(coupler, facts[0])
            and (learnt := _from_potential(coupler, seed, rng))
        ):
            break
    part = {name: np.concatenate([arrays[name] for arrays in blocks]) for name in blocks[0]}
    return part | {"held_out": held_out.points, "facts": np.array(json.dumps(facts, default=float))}, coupler, learnt


def _joined(parts: list[dict[str, Any]], side: str) -> Cells:
    return Cells.join(
        [Cells(**{field.name: part[f"{side}.{field.name}"] for field in fields(Cells)}) for part in parts]
    )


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
    rescaling = masses * mass / prior
    if leg.pooled_growth and rescaling.std() > 0.01:
        rescaling = rescaling[nearest(condition, condition, 1 + len(rows) // 40)[0]].mean(axis=1)
        rescaling /= prior @ rescaling
    return Cells(condition, np.full(len(rows), index), prior / masses, rescaling, held_out)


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
