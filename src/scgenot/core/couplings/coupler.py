"""Plans between the cells of one leg: linear, quadratic or fused, balanced or not."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import rel_entr

from scgenot._checks import require_memory
from scgenot._messages import ConvergenceError
from scgenot.core.costs import sq_euclidean
from scgenot.core.couplings import ground, sinkhorn
from scgenot.core.couplings.quadratic import Factors, Moments, orientation
from scgenot.core.couplings.sinkhorn import Plan
from scgenot.core.legs import Leg
from scgenot.core.options import Options
from scgenot.core.strata import Strata

DEFAULT_BLUR = 0.01
_SEARCH_ANCHORS, _RANKING_ANCHORS = 352, 1408
_SHIFT_ANCHORS = 704
_FINALISTS = 4
_SAME_ORIENTATION = 0.9
_USABLE_ERROR = 0.05


@dataclass(frozen=True)
class Block:
    """Weighted subsets of both sides, with their linear cost and quadratic features where the problem has them."""

    rows: np.ndarray
    a: np.ndarray
    columns: np.ndarray
    b: np.ndarray
    linear: np.ndarray | None
    features: tuple[np.ndarray, ...]


class Coupler:
    """Solves a leg's problem on successive blocks of its cells. A quadratic term is oriented once, on anchors."""

    def __init__(self, leg: Leg, options: Options, rng: np.random.Generator, most_rows: int | None = None) -> None:
        self.leg, self.options = leg, options
        self.facts: dict[str, Any] = {"retries": 0}
        n_rows = min(options.batch_size, most_rows or options.batch_size)
        n, m = min(len(leg.source), n_rows), min(len(leg.target), options.batch_size)
        require_memory(28 * n * m, f"A coupling of {n:,} by {m:,} cells", "Lower batch_size.")
        self.strata = self._strata(n_rows, options.batch_size, rng)
        self.across = ground.across(leg, options, rng) if options.alpha < 1 else None
        self.factors: tuple[Factors, ...] = ()
        self.moments: Moments | None = None
        default = (1 - options.alpha) * DEFAULT_BLUR * self.across.typical if self.across else 0.0
        if options.alpha > 0:
            self.factors = self._factorise(rng)
            source, target = self.factors
            # Above twice the product of the strengths, the independent plan is stable and no structure is found.
            limit = 0.06 * source.strength * target.strength or np.inf
            default += options.alpha * min(DEFAULT_BLUR * source.ground.typical * target.ground.typical, limit)
        self.default_epsilon = default
        self.epsilon = options.epsilon or default
        if self.epsilon < 1e-3 * default:
            raise ConvergenceError(
                f"epsilon={self.epsilon:g} is too small to converge: the cost, scaled by scale_cost="
                f"{options.scale_cost!r}, calls for about {default:.2g}. Raise epsilon, or leave it at its default."
            )
        grounds = [factors.ground for factors in self.factors] + ([self.across] if self.across else [])
        self.facts["graph_pieces"] = max(cost.n_pieces for cost in grounds)
        if options.free_shift and not options.balanced and options.alpha < 1:
            self._align(rng)
        if self.factors:
            self.moments = self._orient(rng)

    def solve(self, turn: int) -> tuple[Block, Plan]:
        """The plan on block number `turn`."""
        block = self._block(self.strata, turn)
        potential = None
        if self.moments is not None and turn == 0:
            plan, self.moments = self._descend(block, self.moments, [self.epsilon], patience=4)
            potential = plan.potential
        return block, self._converge(self._cost(block, self.moments), block, potential)

    def objective(self, block: Block, plan: Plan, quadratic: float = 0.0) -> float:
        """What the plan minimises: the costs, the entropy and the penalties on its marginals."""
        value = self.options.alpha * quadratic / 2
        if block.linear is not None:
            value += plan.a @ np.einsum("ij,ij->i", plan.conditional, block.linear)
        relative = rel_entr(plan.a, block.a).sum() - plan.a @ plan.entropy - plan.b @ np.log(block.b)
        for tau, marginal, prior in ((self.options.tau_a, plan.a, block.a), (self.options.tau_b, plan.b, block.b)):
            relative += tau / (1 - tau) * rel_entr(marginal, prior).sum() if tau < 1 else 0
        return float(value + self.epsilon * relative)

    def mass(self, block: Block, plan: Plan) -> float:
        """The total mass that the penalties leave to a linear plan before it is scaled to 1."""
        taus = (self.options.tau_a, self.options.tau_b)
        if max(taus) == 1:
            return 1.0
        return float(np.exp(-self.objective(block, plan) / self.epsilon / (1 + sum(t / (1 - t) for t in taus))))

    def _strata(self, n: int, m: int, rng: np.random.Generator) -> tuple[Strata, Strata]:
        source, target = self.leg.source, self.leg.target
        return Strata(source.features, source.masses, n, rng), Strata(target.features, target.masses, m, rng)

    def _align(self, rng: np.random.Generator) -> None:
        """Alternate, on anchors, between the plan and the shift that it implies; then measure from there."""
        assert self.across is not None
        block = self._block(self._strata(_SHIFT_ANCHORS, _SHIFT_ANCHORS, rng), 0)
        assert block.linear is not None
        x, y, scale = self.leg.source.features, self.leg.target.features, np.float32(self.across.scale)
        left, right, shift = x[block.rows], y[block.columns], np.zeros(x.shape[1], np.float32)
        weight = 2 * (1 - self.options.alpha) / scale
        for _ in range(8):
            # Moving the source adds a term for each row and one for each column.
            moved = block.linear + (left @ shift)[:, None] * weight - (right @ shift) * weight
            plan = self._sinkhorn(moved, block, self.epsilon, tolerance=2e-2)
            previous, shift = shift, (plan.b @ right - plan.a @ left).astype(np.float32)
            if ((shift - previous) ** 2).sum() / scale < 0.02 * self.default_epsilon:
                break
        self.across = replace(self.across, matrix=lambda i, j: sq_euclidean(x[i] + shift, y[j]))

    def _factorise(self, rng: np.random.Generator) -> tuple[Factors, ...]:
        options = self.options
        sides = ((self.leg.source, options.source_cost), (self.leg.target, options.target_cost))
        return tuple(
            Factors(ground.within(side, cost or options.cost, options, rng), *strata.deal(0))
            for (side, cost), strata in zip(sides, self._strata(704, 704, rng), strict=True)
        )

    def _block(self, strata: tuple[Strata, Strata], turn: int) -> Block:
        (rows, a), (columns, b) = strata[0].deal(turn), strata[1].deal(turn)
        linear = None
        if self.across is not None:
            linear = self.across(rows, columns)
            if self.options.debias and self.options.tau_a < 1:
                linear -= self._self_potential(0, rows, a)[:, None]
            if self.options.debias and self.options.tau_b < 1:
                linear -= self._self_potential(1, columns, b)
            linear *= np.float32(1 - self.options.alpha)
        if self.leg.source.labels is not None and self.leg.target.labels is not None:
            left, right = self.leg.source.labels[rows, None], self.leg.target.labels[columns]
            known, differ = (left >= 0) & (right >= 0), left != right
            # A cell without a label pays the average, or it would be everyone's cheapest partner.
            usual = np.float32(differ[known].mean() if known.any() else 0)
            penalty = np.where(known, differ, usual) * np.float32(100 * self.default_epsilon)
            linear = penalty if linear is None else linear + penalty
        if linear is not None and self.leg.tolls is not None:
            linear += self._tolls(self.leg.tolls * np.float32(self.default_epsilon), rows, columns)
        features = (self.factors[0](rows), self.factors[1](columns)) if self.factors else ()
        return Block(rows, a, columns, b, linear, features)

    def _tolls(self, tables: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The sum of the tables' entries for every pair of these cells, as one matrix product."""
        left, right = self.leg.source.clusters, self.leg.target.clusters
        assert left is not None and right is not None
        asked = tables[np.arange(len(tables)), left[rows]].reshape(len(rows), -1)
        return asked @ np.eye(tables.shape[2], dtype=np.float32)[right[columns]].reshape(len(columns), -1).T

    def _self_potential(self, side: int, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        assert self.across is not None
        cost = self.across.own[side](cells)
        cost /= np.float32(self.across.scale)
        return ground.self_potential(cost, weights, self.epsilon / (1 - self.options.alpha))

    def _cost(self, block: Block, moments: Moments | None) -> np.ndarray:
        if moments is None:
            assert block.linear is not None
            return block.linear
        cost = moments.linearise(block.features[0], block.features[1], self.options.alpha)
        return cost if block.linear is None else np.add(cost, block.linear, out=cost)

    def _sinkhorn(self, cost: np.ndarray, block: Block, epsilon: float, **settings: Any) -> Plan:
        taus: dict[str, Any] = {"tau_a": self.options.tau_a, "tau_b": self.options.tau_b}
        return sinkhorn.solve(cost, block.a, block.b, epsilon, **(taus | settings))

    def _converge(self, cost: np.ndarray, block: Block, potential: np.ndarray | None) -> Plan:
        """Solve, and retry a stall: first with gentler steps, then with more blur unless the user chose epsilon."""
        limit = self.options.max_iterations
        plan = self._sinkhorn(cost, block, self.epsilon, potential=potential, max_iterations=limit)
        for attempt in range(1 if self.options.epsilon else 3):
            if plan.error <= sinkhorn.TOLERANCE:
                break
            self.facts["retries"] += 1
            self.epsilon *= 2 if attempt else 1
            again = self._sinkhorn(
                cost, block, self.epsilon, potential=plan.potential, max_iterations=limit, relaxation=1.4
            )
            plan = replace(again, iterations=plan.iterations + again.iterations)
        if not plan.error <= _USABLE_ERROR:
            raise ConvergenceError(
                f"Sinkhorn stalled{self.leg.name and ' on ' + self.leg.name} with {plan.error:.0%} of the mass "
                f"misplaced. Raise epsilon (now {self.epsilon:.2g}) or max_iterations (now {limit})."
            )
        return plan

    def _descend(self, block: Block, moments: Moments, schedule: list[float], patience: int) -> tuple[Plan, Moments]:
        """Alternate between linearising and Sinkhorn, through a schedule of epsilons and then until little changes."""
        potential = None
        for step, epsilon in enumerate(schedule + [schedule[-1]] * patience):
            cost = self._cost(block, moments)
            plan = self._sinkhorn(cost, block, epsilon, potential=potential, tolerance=1e-2, max_iterations=200)
            potential, previous, moments = plan.potential, moments, self._moments(block, plan)
            if step >= len(schedule) - 1 and moments.agreement(previous) > 1 - 2e-5:
                break
        return plan, moments

    def _moments(self, block: Block, plan: Plan) -> Moments:
        rescale = not self.options.balanced and self.options.scale_cost == "mean"
        return Moments.of(plan, block.features, self.factors, rescale)

    def _start(self, block: Block, start: int, rng: np.random.Generator) -> Moments:
        """The first start follows the linear term if there is one; the others lay the sides over each other."""
        if start == 0 and block.linear is not None:
            return self._moments(block, self._sinkhorn(block.linear, block, self.default_epsilon, max_iterations=200))
        k = min(4, *(factors.axes.shape[1] for factors in self.factors))
        x, y = (factors.principal(part, k) for factors, part in zip(self.factors, block.features, strict=True))
        cost = sq_euclidean(x @ orientation(start - (block.linear is not None), k, rng), y)
        return self._moments(block, self._sinkhorn(cost, block, 0.3, tau_a=1.0, tau_b=1.0, tolerance=1e-2))

    def _orient(self, rng: np.random.Generator) -> Moments:
        """Anneal several starts on few anchors, then rank the distinct results on more, by the objective alone."""

        def ranked(block: Block, starts: list[Moments], schedule: list[float]) -> list[tuple[float, Moments]]:
            ends = (self._descend(block, start, schedule, patience=20) for start in starts)
            scored = [(self.objective(block, plan, end.objective), end) for plan, end in ends]
            distinct: list[tuple[float, Moments]] = []
            for value, end in sorted(scored, key=lambda pair: pair[0]):
                if all(end.agreement(other) < _SAME_ORIENTATION for _, other in distinct):
                    distinct.append((value, end))
            return distinct

        n_starts = self.options.n_starts or (24 if self.across is None else 5)
        block = self._block(self._strata(_SEARCH_ANCHORS, _SEARCH_ANCHORS, rng), 0)
        schedule = list(np.geomspace(max(5 * self.default_epsilon, self.epsilon), self.epsilon, 6))
        found = ranked(block, [self._start(block, start, rng) for start in range(n_starts)], schedule)
        block = self._block(self._strata(_RANKING_ANCHORS, _RANKING_ANCHORS, rng), 0)
        found = ranked(block, [end for _, end in found[:_FINALISTS]], [self.epsilon])
        # The gap is measured against what the best plan gains over pairing at random.
        entropy = np.full(len(block.a), -block.b @ np.log(block.b))
        blind = Plan(np.tile(block.b.astype(np.float32), (len(block.a), 1)), block.a, block.b, entropy, 0.0, 0)
        gain = self.objective(block, blind, self._moments(block, blind).objective) - found[0][0]
        gap = (found[1][0] - found[0][0]) / max(gain, 1e-30) if len(found) > 1 else 1.0
        self.facts |= {"n_starts": n_starts, "n_orientations": len(found), "orientation_gap": min(gap, 1.0)}
        self.facts["quadratic_cost"] = found[0][1].objective
        return found[0][1]
