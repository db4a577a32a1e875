"""Each spot's partners on the reference: one flow for all slides, on expression and aligned position."""

import math

import numpy as np
import pandas as pd

from scgenot._records import record
from scgenot._validation import as_count, require_memory
from scgenot.constants import alignment as constants
from scgenot.core.model import GENOT
from scgenot.core.subproblem import Side, Subproblem, with_context
from scgenot.metrics.spread import cos_var, uncertainty
from scgenot.pp.positions import Slides
from scgenot.problems.alignment.images import Tissue
from scgenot.problems.alignment.stack import Stack
from scgenot.problems.base.classifier import LabelClassifier
from scgenot.problems.base.novelty import Novelty
from scgenot.problems.base.one_space import OneSpaceState
from scgenot.problems.base.summaries import Summary, batches, total_variance

_TINY = 1e-9


@record("joint_space")
class JointSpace:
    """Expression followed by position, which is centred and multiplied by a `factor` that gives it its weight."""

    centre: np.ndarray
    factor: float

    @classmethod
    def fit(cls, x: np.ndarray, stack: Stack) -> "JointSpace":
        """Weigh the reference's positions against its expression `x`, by how well place predicts held-out genes."""
        positions = stack.tissue.positions
        explained = np.mean([pair.correlation**2 for pair in stack.registrations if pair is not None])
        weight = np.clip(explained / max(1 - explained, _TINY), *constants.POSITION_WEIGHTS)
        factor = np.sqrt(weight * total_variance(x) / total_variance(positions))
        return cls(positions.mean(axis=0), float(factor))

    def join(self, x: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The joint coordinates of spots."""
        return np.hstack([x, self.factor * (positions[:, :2] - self.centre)], dtype=np.float32)

    def positions(self, points: np.ndarray) -> np.ndarray:
        """The positions that joint coordinates stand for."""
        return np.asarray(points[..., -2:] / self.factor + self.centre)


@record("aligned_slides")
class AlignmentState(OneSpaceState):
    """What prediction needs beside the model. `variance` is that of the reference's expression."""

    stack: Stack
    space: JointSpace
    variance: float
    novelty: Novelty
    classifier: LabelClassifier | None

    def condition(self, x: np.ndarray, moved: np.ndarray, slide: str) -> np.ndarray:
        """What the flow is given for spots of one slide."""
        return with_context(self.space.join(x, moved), _context(self.stack, slide))


def subproblems(stack: Stack, slides: Slides, x: np.ndarray, space: JointSpace) -> list[Subproblem]:
    """Each slide against the reference, both cut to their overlap, so that no spot must be matched with a far one."""
    target_x = x[slides.rows(stack.reference)]
    target_points = space.join(target_x, stack.tissue.positions)
    problems = []
    for name, rows in slides:
        if name == stack.reference:
            continue
        moved = stack.move(slides.positions[rows, :2], name)
        in_source = _enough(stack.tissue.covers(moved))
        in_target = _enough(Tissue.of(moved).covers(stack.tissue.positions))
        source_x = x[rows[in_source]]
        # The cost is spared the slide's batch effect, which the flow then learns.
        shift = target_x[in_target].mean(axis=0) - source_x.mean(axis=0)
        source = Side(space.join(source_x, moved[in_source]), linear=space.join(source_x + shift, moved[in_source]))
        problems.append(Subproblem(source, Side(target_points[in_target]), _context(stack, name), name=name))
    return problems


def sample(
    model: GENOT, state: AlignmentState, x: np.ndarray, slides: Slides, n_samples: int, *, rng: np.random.Generator
) -> np.ndarray:
    """Spots by samples by joint coordinates. The reference's spots get NaN."""
    n_samples = as_count(n_samples, "n_samples")
    shape = (len(x), n_samples, x.shape[1] + 2)
    require_memory(8 * math.prod(shape), f"Drawing {n_samples:,} partners for {len(x):,} spots", "Lower n_samples.")
    samples = np.full(shape, np.nan, np.float32)
    for name, rows in slides:
        if name != state.stack.reference and len(rows) > 0:
            moved = state.stack.move(slides.positions[rows], name)
            samples[rows] = model.sample(state.condition(x[rows], moved, name), n_samples, rng)
    return samples


def summarise(
    model: GENOT, state: AlignmentState, x: np.ndarray, slides: Slides, n_samples: int, *, rng: np.random.Generator
) -> tuple[Summary, np.ndarray]:
    """What is written for each spot, and its aligned position."""
    stack = state.stack
    classifier = state.classifier
    summary = Summary(len(x), x.shape[1], None if classifier is None else classifier.names)
    columns = summary.columns
    columns["position_uncertainty"] = np.zeros(len(x), np.float32)
    columns["unmatched"] = np.zeros(len(x), np.float32)
    moved = slides.positions.copy()

    for name, rows in slides:
        if name == stack.reference or len(rows) == 0:
            continue
        moved[rows] = stack.move(slides.positions[rows], name)
        position_uncertainty = stack.uncertainty(slides.positions[rows], name)
        columns["position_uncertainty"][rows] = position_uncertainty
        columns["unmatched"][rows] = stack.unmatched(moved[rows], position_uncertainty)
        columns["novelty"][rows] = state.novelty(x[rows])
        for batch in batches(rows, n_samples):
            condition = state.condition(x[batch], moved[batch], name)
            samples = model.sample(condition, n_samples, rng)
            summary.mean[batch] = model.mean(condition)[:, :-2]
            columns["growth"][batch] = model.source_weight(condition)
            columns["uncertainty"][batch] = uncertainty(samples[..., :-2], state.variance)
            columns["cos_var"][batch] = cos_var(samples[..., :-2])
            if classifier is not None:
                summary.probabilities[batch] = classifier(samples)

    if classifier is not None:
        # Where the reference has no tissue, it says no more of a label than how common it is.
        summary.shares = classifier.shares
        summary.probabilities += columns["unmatched"][:, None] * (summary.shares - summary.probabilities)
    return summary, moved


def reference_labels(labels: pd.Categorical, slides: Slides, reference: str) -> pd.Categorical:
    """The labels of the reference's spots, or an error if it has none."""
    labels = labels[slides.rows(reference)].remove_unused_categories()
    if len(labels.categories) == 0:
        raise ValueError(f"The reference {reference!r} has no labels. Name the labelled slide as reference.")
    return labels


def _context(stack: Stack, slide: str) -> np.ndarray:
    return np.array([name == slide for name in stack.names if name != stack.reference], np.float32)


def _enough(is_overlap: np.ndarray) -> np.ndarray:
    """The overlap, or all spots if it is too small for a fit."""
    if is_overlap.sum() < constants.MIN_SPOTS * constants.MIN_OVERLAP:
        return np.ones_like(is_overlap)
    return is_overlap
