"""What every fit checks about itself, and the warnings that follow."""

from dataclasses import replace
from typing import Any

import numpy as np

from scgenot._messages import examples, warn
from scgenot.core.couplings.pairs import Pairs
from scgenot.core.couplings.sinkhorn import TOLERANCE
from scgenot.core.distances import energy_distance
from scgenot.core.fitting import Rescaler
from scgenot.core.flow import Flow
from scgenot.core.legs import Leg, with_context
from scgenot.core.options import Options

AMBIGUOUS_GAP = 0.02
LEAST_SHARE = 0.1
_ODE_TOLERANCE = 0.03
_ODE_STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MISMATCH = 0.05
_CHECKED_LEGS = 12


def of_couplings(facts: list[dict[str, Any]], options: Options) -> tuple[dict[str, Any], list[str]]:
    """Summarise the couplings, and word what is doubtful about them."""

    def column(name: str) -> np.ndarray:
        return np.array([fact[name] for fact in facts])

    def where(mask: np.ndarray) -> str:
        names = dict.fromkeys(name for name in column("leg")[mask] if name)
        return f" ({examples(names, 3)})" if names else ""

    error = float(column("error").max())
    found = {
        "coupling": facts[0]["coupling"],
        "n_couplings": len(facts),
        "converged": error <= TOLERANCE,
        "marginal_error": error,
        "sinkhorn_iterations": int(column("iterations").max()),
        "retries": int(column("retries").max()),
        "epsilon": float(np.median(column("epsilon"))),
        "cost_scale": float(np.median(column("cost_scale"))),
        "effective_partners": float(np.median(column("partners"))),
        "explained_variance": float(np.median(column("explained"))),
        "effective_source_share": float(column("source_share").min()),
        "effective_target_share": float(column("target_share").min()),
        "mass": float(np.median(column("mass"))),
        "graph_pieces": int(column("graph_pieces").max()),
        "n_outliers": int(column("outliers").sum()),
    }
    doubts = []
    if not found["converged"]:
        doubts.append(
            f"Sinkhorn did not converge{where(column('error') > TOLERANCE)}: {error:.1%} of the mass is misplaced. "
            "Raise epsilon or max_iterations."
        )
    blind = (column("explained") < 0.01) & (column("partners") > column("n_target") / 2)
    if blind.mean() >= 0.5:
        doubts.append(
            f"The plan is nearly independent{where(blind)}: every cell gets almost the same prediction. "
            f"Lower epsilon (now {found['epsilon']:.2g}), or leave it at its default."
        )
    for side, tau in (("source", "tau_a"), ("target", "tau_b")):
        shares = column(f"{side}_share")
        if shares.min() < LEAST_SHARE and getattr(options, tau) < 1:
            cells = facts[int(shares.argmin())][f"n_{side}"]
            doubts.append(
                f"The mass sits on few cells{where(shares < LEAST_SHARE)}: the effective number of {side} cells is "
                f"{shares.min() * cells:.0f} of {cells}. Raise {tau} (now {getattr(options, tau):g}) towards 1."
            )
    if options.alpha > 0:
        gaps = column("orientation_gap")
        worst = facts[int(gaps.argmin())]
        found |= {name: worst[name] for name in ("n_starts", "n_orientations", "orientation_gap", "quadratic_cost")}
        found["orientation_ambiguous"] = bool(gaps.min() < AMBIGUOUS_GAP)
        if found["orientation_ambiguous"]:
            doubts.append(
                f"The orientation is ambiguous{where(gaps < AMBIGUOUS_GAP)}: another way to lay the two sides over "
                f"each other costs only {gaps.min():.1%} more, so populations may be swapped or mirrored. "
                "Features that both sides share would settle it."
            )
    return found, doubts


def settle_ode_steps(flow: Flow, pairs: Pairs, given: int | None, rng: np.random.Generator) -> tuple[Flow, float]:
    """The flow with steps that suffice, and how far twice as many move a sample, as a share of its spread."""
    condition = pairs.source.condition[rng.integers(len(pairs.mean), size=256)]
    noise = rng.standard_normal((len(condition), 8, pairs.mean.shape[1]), np.float32)
    ends: dict[int, np.ndarray] = {}
    for steps in (given,) if given else _ODE_STEPS:
        for count in {steps, 2 * steps} - set(ends):
            ends[count] = replace(flow, ode_steps=count).push(condition, noise)
        spread = np.sqrt(ends[2 * steps].var(axis=1, ddof=1).sum(axis=1)).mean()
        error = float(np.linalg.norm(ends[steps] - ends[2 * steps], axis=2).mean() / (spread or 1.0))
        if error <= _ODE_TOLERANCE:
            break
    return replace(flow, ode_steps=steps), error


def of_samples(
    flow: Flow, xi: Rescaler | None, pairs: Pairs, legs: list[Leg], rng: np.random.Generator
) -> tuple[dict[str, Any], list[str]]:
    """Compare generated cells with held-out target cells, by the energy distance relative to the cells' spread."""
    largest = sorted(range(len(legs)), key=lambda index: -len(pairs.held_out[index]))[:_CHECKED_LEGS]
    is_held_out = len(pairs.held_out[largest[0]]) > 0
    scores, sizes = [], []
    for index in largest:
        real = pairs.held_out[index] if is_held_out else legs[index].target.points
        if len(real) < 2:
            continue
        rows = np.flatnonzero(pairs.source.leg == index)
        mass = pairs.source.mass[rows] * pairs.source.rescaling[rows]
        generated = flow.sample(pairs.source.condition[rng.choice(rows, 1024, p=mass / mass.sum())], 1, rng)[:, 0]
        weights = np.ones(len(real)) if xi is None else xi(with_context(real, legs[index].context))
        spread = np.sqrt(generated.var(axis=0).sum() + real.var(axis=0).sum()) or 1.0
        scores.append(energy_distance(generated, real, b=weights.astype(np.float64)) / spread)
        sizes.append(weights.sum() ** 2 / (weights**2).sum())
    mismatch = float(np.average(scores, weights=sizes))
    found = {"target_mismatch": mismatch, "target_is_held_out": is_held_out}
    found["target_matched"] = bool(mismatch < _MISMATCH + 3 / np.mean(sizes))
    doubt = (
        f"Generated cells do not match the target: their energy distance is {mismatch:.2f} of the cells' spread. "
        "Raise n_steps, or give fewer dimensions."
    )
    return found, [] if found["target_matched"] else [doubt]


def of_ode(flow: Flow, error: float) -> tuple[dict[str, Any], list[str]]:
    """Report the sampler's error."""
    doubt = (
        f"ode_steps={flow.ode_steps} is too few: twice as many move samples by {error:.0%} of their spread. Raise it."
    )
    return {"ode_steps": flow.ode_steps, "ode_error": error}, [doubt] if error > 2 * _ODE_TOLERANCE else []


def combine(*parts: tuple[dict[str, Any], list[str]]) -> dict[str, Any]:
    """Join findings; their doubts are kept under ``"warnings"``."""
    found = {name: value for values, _ in parts for name, value in values.items()}
    return found | {"warnings": [doubt for _, doubts in parts for doubt in doubts]}


def announce(doubts: list[str]) -> None:
    """Warn of each doubt."""
    for doubt in doubts:
        warn(doubt)
