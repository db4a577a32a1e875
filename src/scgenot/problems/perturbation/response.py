"""A fitted screen's response to one treatment."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from scgenot.core.legs import with_context
from scgenot.core.model import GENOT
from scgenot.core.neighbors import closest, nearest
from scgenot.pp.expression import Decoder
from scgenot.pp.representations import Representation
from scgenot.problems.perturbation.census import Census
from scgenot.problems.perturbation.design import Design
from scgenot.problems.perturbation.effects import Effects
from scgenot.problems.perturbation.legs import Support
from scgenot.problems.perturbation.recipes import Descriptors, Recipe
from scgenot.problems.reference import Labeller, Novelty

_ENOUGH_LABELLED = 200


@dataclass(frozen=True)
class Cells:
    """Coordinates, with the codes of each cell's group and label; -1 where unknown."""

    x: np.ndarray
    groups: np.ndarray
    labels: np.ndarray

    def take(self, rows: np.ndarray) -> "Cells":
        """Some of the cells."""
        return Cells(self.x[rows], self.groups[rows], self.labels[rows])


@dataclass(frozen=True)
class PerturbationState:
    """What prediction needs beside the model.

    `controls` are some of the control cells. `treated` are some labelled cells of each condition, in runs that start
    at `starts`. `gene_spread` and `gene_miss` say how much of the genes the representation does not hold.
    """

    rep: Representation
    decoder: Decoder | None
    design: Design
    effects: Effects
    descriptors: Descriptors | None
    support: Support
    controls: Cells
    treated: Cells
    starts: np.ndarray
    label_names: np.ndarray | None
    novelty: Novelty
    variance: float
    gene_spread: np.ndarray
    gene_miss: np.ndarray
    census: dict[str, Census] = field(default_factory=dict)


@dataclass(frozen=True)
class Response:
    """What `recipe` does to any cells. Without a detected effect, a cell stays exactly as it is."""

    model: GENOT
    state: PerturbationState
    recipe: Recipe
    _corrections: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def nearest_condition(self) -> int:
        """The measured condition that counts most."""
        return int(np.abs(self.recipe.weights).argmax())

    def shift(self, group: int = -1) -> np.ndarray:
        """The mean shift."""
        return self.recipe.weights @ self.state.effects.in_group(group) @ self.state.effects.to_shift

    def mean(self, cells: Cells) -> np.ndarray:
        """The conditional means."""
        means = cells.x.copy()
        for rows, condition, offset in self._inputs(cells):
            means[rows] = self.model.mean(condition) + offset
        return means

    def sample(self, cells: Cells, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Samples, which for an unseen perturbation also scatter by the error of its predicted shift."""
        samples = np.repeat(cells.x[:, None], n_samples, axis=1)
        for rows, condition, offset in self._inputs(cells):
            samples[rows] = self.model.sample(condition, n_samples, rng) + offset[:, None]
        if len(self.recipe.errors):
            root = np.linalg.qr(self.recipe.errors @ self.state.effects.to_shift)[1].astype(np.float32)
            samples += rng.standard_normal((len(samples), n_samples, len(root)), np.float32) @ root
        return samples

    def growth(self, cells: Cells) -> np.ndarray:
        """Each cell's relative survival."""
        growth = np.ones(len(cells.x), np.float32)
        for rows, condition, _ in self._inputs(cells):
            growth[rows] = self.model.source_weight(condition)
        return growth

    def labeller(self) -> Labeller | None:
        """Labelled cells under this treatment: measured ones if there are enough, and else controls that are moved."""
        state, k = self.state, self.nearest_condition
        if state.label_names is None:
            return None
        measured = state.treated.take(np.arange(*state.starts[k : k + 2]))
        similar = (
            self.recipe.weights[k] >= 0.5 and np.abs(self.recipe.weights).sum() <= 1.001 and state.effects.detected[k]
        )
        points, codes = (
            measured.x + self.shift() - state.effects.signatures[k] @ state.effects.to_shift,
            measured.labels,
        )
        if not similar or len(self.recipe.errors):
            points, codes = points[:0], codes[:0]
        controls, shift = state.controls.take(state.controls.labels >= 0), self.shift()
        shares = np.bincount(controls.labels, minlength=len(state.label_names))
        if state.census and len(controls.x):
            # The mean shift also holds the change of composition, which moves no cell.
            some = controls.take(np.arange(0, len(controls.x), 1 + len(controls.x) // 512))
            shift = (self.mean(some) - some.x).mean(axis=0)
        if len(codes) >= _ENOUGH_LABELLED:
            lacking = np.setdiff1d(controls.labels, codes) if state.census else self._lacking()
            controls = controls.take(np.isin(controls.labels, lacking))
        points, codes = np.vstack([points, controls.x + shift]), np.concatenate([codes, controls.labels])
        if len(codes) == 0:
            return None
        nearest_cell = Labeller(points.astype(np.float32), codes, state.label_names)
        # A model of format version 1 has no census, and labels as it always did.
        return nearest_cell.smoothed(shares + 1.0) if state.census else nearest_cell

    def _lacking(self) -> np.ndarray:
        lacking = self.state.support.lacking
        return lacking[lacking[:, 0] == self.nearest_condition, 1]

    def _correction(self, signature: np.ndarray, group: int, *, measured_here: bool) -> np.ndarray:
        """What makes the controls' mean move by the weighted sum of their measured moves.

        The networks never saw the signature of an unmeasured treatment, so they are trusted only with how cells differ.
        """
        effects, controls = self.state.effects, self.state.controls
        x = controls.x[controls.groups == group] if (controls.groups == group).any() else controls.x
        x = x[:: 1 + len(x) // 512]

        def drift(own: np.ndarray) -> np.ndarray:
            context = (own @ effects.to_context).astype(np.float32)
            return (self.model.mean(with_context(x, context)) - x).mean(axis=0)

        measured = effects.in_group(group)
        used = np.flatnonzero(self.recipe.weights * measured.any(axis=1) * measured_here)
        return sum(self.recipe.weights[k] * drift(measured[k]) for k in used) - drift(signature)

    def _inputs(self, cells: Cells) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each group with an effect: its rows, the model's input, and what to add to the model's output.

        A cell of a kind that was never seen treated stands in as the nearest kind that was, and moves as that one does.
        """
        effects, support = self.state.effects, self.state.support
        covered = support.pairs[np.isin(support.pairs[:, 0], np.flatnonzero(self.recipe.weights)), 1]
        for group in np.unique(cells.groups):
            signature = self.recipe.weights @ effects.in_group(group)
            if not signature.any():
                continue
            rows = np.flatnonzero(cells.groups == group)
            stand_in = cells.x[rows].copy()
            host = int(group)
            if group >= 0 and group not in covered and (covered >= 0).all():
                host = covered[np.linalg.norm(support.offsets[covered] - support.offsets[group], axis=1).argmin()]
                stand_in += support.offsets[host] - support.offsets[group]
            if len(lacking := self._lacking()):
                controls = self.state.controls
                unknown = np.isin(controls.labels[closest(stand_in, controls.x)], lacking)
                unknown = np.where(cells.labels[rows] >= 0, np.isin(cells.labels[rows], lacking), unknown)
                known = controls.x[~np.isin(controls.labels, lacking)]
                stand_in[unknown] = known[nearest(stand_in[unknown], known, 10)[0]].mean(axis=1)
            if group not in self._corrections:
                # The host's drift shows its cell types' own responses, which a group that stands in as it keeps.
                measured = host == group or bool(self.state.census)
                self._corrections[group] = self._correction(signature, host, measured_here=measured)
            offset = (
                cells.x[rows] - stand_in + (signature @ effects.to_shift + self._corrections[group]).astype(np.float32)
            )
            yield rows, with_context(stand_in, (signature @ effects.to_context).astype(np.float32)), offset
