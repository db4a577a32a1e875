"""What one treatment does to any cells, according to the fitted flow."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from scgenot.constants import perturbation as constants
from scgenot.core.model import GENOT
from scgenot.core.neighbors import closest, nearest
from scgenot.core.subproblem import with_context
from scgenot.problems.base.classifier import LabelClassifier
from scgenot.problems.base.summaries import Summary
from scgenot.problems.perturbation.cells import Cells
from scgenot.problems.perturbation.state import PerturbationState
from scgenot.problems.perturbation.treatments import Treatment


@dataclass(frozen=True)
class _GroupInput:
    """The `rows` of one group's cells, the networks' `inputs` for them, and the `offsets` to add to the outputs."""

    rows: np.ndarray
    inputs: np.ndarray
    offsets: np.ndarray


@dataclass(frozen=True)
class Predictor:
    """The response of any cells to one `treatment`.

    Without a detected effect a cell stays exactly as it is. So does a cell that escapes, and the `model` describes
    those that respond. With a `left_out_label`, that label's cells are predicted as if the treated sample had none.
    """

    model: GENOT
    state: PerturbationState
    treatment: Treatment
    left_out_label: int | None = None
    _corrections: dict[int, np.ndarray] = field(default_factory=dict)

    def mean(self, cells: Cells) -> np.ndarray:
        """The conditional means, cells by dimensions."""
        means = cells.x.copy()
        for group in self._group_inputs(cells):
            displacements = self.model.mean(group.inputs) + group.offsets - cells.x[group.rows]
            responding = 1 - self._escape_probabilities(group.inputs)
            means[group.rows] += responding[:, None] * displacements
        return means

    def mean_displacement(self, cells: Cells) -> np.ndarray:
        """How far the cells move on average, in each dimension."""
        return np.asarray((self.mean(cells) - cells.x).mean(axis=0))

    def sample(self, cells: Cells, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Conditional samples, cells by samples by dimensions.

        For an unseen perturbation they also scatter by the error of its predicted shift.
        """
        samples = np.repeat(cells.x[:, None], n_samples, axis=1)
        for group in self._group_inputs(cells):
            moved = self.model.sample(group.inputs, n_samples, rng) + group.offsets[:, None]
            if self._escape_share > 0:
                chances = self._escape_probabilities(group.inputs)
                escapes = rng.random((len(group.rows), n_samples)) < chances[:, None]
                moved = np.where(escapes[:, :, None], samples[group.rows], moved)
            samples[group.rows] = moved

        if self.treatment.uses_descriptors:
            shift_errors = self.treatment.errors @ self.state.effects.to_shift
            covariance_root = np.linalg.qr(shift_errors)[1].astype(np.float32)
            shape = (len(samples), n_samples, len(covariance_root))
            samples += rng.standard_normal(shape, np.float32) @ covariance_root
        return samples

    def growth(self, cells: Cells) -> np.ndarray:
        """Each cell's survival, relative to the average control."""
        growth = np.ones(len(cells), np.float32)
        for group in self._group_inputs(cells):
            growth[group.rows] = self._survival(group.inputs)
        return growth

    def classifier(self) -> LabelClassifier | None:
        """The classifier of samples under this treatment; `None` without labels.

        It learns from measured treated cells, and from shifted controls where those are few or lack a label.
        """
        state = self.state
        if state.label_names is None:
            return None
        treated_x, treated_labels = self._similar_treated_cells()
        controls = state.controls.take(state.controls.labels >= 0)
        label_counts = np.bincount(controls.labels, minlength=len(state.label_names))
        if state.is_version_1 or len(controls) == 0:
            shift = self._mean_shift()
        else:
            # The mean shift also holds the change of composition, which moves no cell.
            shift = self.mean_displacement(controls.thinned(constants.MEAN_DISPLACEMENT_CELLS))

        if len(treated_labels) >= constants.ENOUGH_LABELLED:
            if state.is_version_1:
                missing = self._missing_labels()
            else:
                missing = np.setdiff1d(controls.labels, treated_labels)
            controls = controls.take(np.isin(controls.labels, missing))
        points = np.vstack([treated_x, controls.x + shift]).astype(np.float32)
        if len(points) == 0:
            return None
        codes = np.concatenate([treated_labels, controls.labels])
        classifier = LabelClassifier(points=points, codes=codes, names=state.label_names)
        if state.is_version_1:
            return classifier
        return classifier.smoothed((label_counts + 1.0) ** constants.LABEL_PRIOR_POWER)

    def summarise(self, cells: Cells, rows: np.ndarray, n_samples: int, rng: np.random.Generator) -> Summary:
        """The results of the controls at `rows`. The other cells keep their own coordinates."""
        state = self.state
        controls = cells.take(rows)
        summary = Summary(len(cells), cells.x.shape[1], state.label_names)
        summary.mean[:] = cells.x
        summary.mean[rows] = self.mean(controls)
        summary.columns["novelty"][rows] = state.novelty(controls.x)
        summary.columns["growth"][rows] = self.growth(controls)

        def draw(batch: np.ndarray, batch_rng: np.random.Generator) -> np.ndarray:
            return self.sample(cells.take(batch), n_samples, batch_rng)

        variances = state.variances[self.treatment.nearest_condition, cells.groups]
        summary.add_samples(
            rows, draw, n_samples=n_samples, variance=variances, classifier=self.classifier(), rng=rng, origin=cells.x
        )
        return summary

    def _mean_shift(self) -> np.ndarray:
        """The difference between the means of treated cells and controls."""
        effects = self.state.effects
        return np.asarray(self.treatment.weights @ effects.signatures @ effects.to_shift)

    def _similar_treated_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and labels of the nearest condition's cells, shifted to this treatment.

        There are none unless the treatment is mostly that condition.
        """
        effects = self.state.effects
        weights = self.treatment.weights
        condition = self.treatment.nearest_condition
        cells = self.state.treated_cells(condition)
        x = cells.x + self._mean_shift() - effects.signatures[condition] @ effects.to_shift
        is_interpolated = np.abs(weights).sum() <= 1 + 1e-3 and not self.treatment.uses_descriptors
        if is_interpolated and weights[condition] >= 0.5 and effects.modelled[condition]:
            return x, cells.labels
        return x[:0], cells.labels[:0]

    @property
    def _escape_share(self) -> float:
        """The share of the treated sample that is as it was, averaged over the conditions that make the treatment."""
        weights = np.abs(self.treatment.weights) * self.state.effects.modelled
        if self.state.responders is None or not weights.any():
            return 0.0
        return float(np.average(self.state.responders.escape_shares, weights=weights))

    def _survival(self, inputs: np.ndarray) -> np.ndarray:
        escaping = self._escape_share
        return np.asarray(escaping + (1 - escaping) * self.model.source_weight(inputs))

    def _escape_probabilities(self, inputs: np.ndarray) -> np.ndarray:
        """The chance that a cell which survives has escaped. Of a type that the treatment kills, all survivors have."""
        if self._escape_share == 0:
            return np.zeros(len(inputs), np.float32)
        return np.asarray(self._escape_share / self._survival(inputs))

    def _missing_labels(self) -> np.ndarray:
        """The matched labels that the flow has not seen under this treatment."""
        conditions, labels = self.state.coverage.missing_labels.T
        labels = labels[conditions == self.treatment.nearest_condition]
        if self.left_out_label is not None:
            labels = np.append(labels, self.left_out_label)
        return np.asarray(labels)

    def _group_inputs(self, cells: Cells) -> Iterator[_GroupInput]:
        """The networks' input for each group of the `cells` in which the treatment has an effect.

        A cell of a group or a label that was never seen treated gets a proxy in the nearest one that was, and moves as
        its proxy does.
        """
        effects = self.state.effects
        group_offsets = self.state.coverage.group_offsets
        for group in np.unique(cells.groups).tolist():
            signature = self.treatment.weights @ effects.in_group(group)
            if not signature.any():
                continue
            rows = np.flatnonzero(cells.groups == group)
            proxies = cells.x[rows]
            proxy_group = self._proxy_group(group)
            if proxy_group != group:
                proxies += group_offsets[proxy_group] - group_offsets[group]
            self._replace_missing_labels(proxies, cells.labels[rows])

            if group not in self._corrections:
                self._corrections[group] = self._mean_correction(signature, group, proxy_group)
            shift = signature @ effects.to_shift + self._corrections[group]
            yield _GroupInput(
                rows=rows,
                inputs=with_context(proxies, effects.context(signature)),
                offsets=cells.x[rows] - proxies + shift.astype(np.float32),
            )

    def _proxy_group(self, group: int) -> int:
        """The group itself if the flow has seen it under this treatment, and otherwise the nearest that it has."""
        coverage = self.state.coverage
        conditions, groups = coverage.fitted_pairs.T
        fitted = groups[np.isin(conditions, np.flatnonzero(self.treatment.weights))]
        if group < 0 or group in fitted or (fitted < 0).any():
            return group
        offsets = coverage.group_offsets
        distances = np.linalg.norm(offsets[fitted] - offsets[group], axis=1)
        return int(fitted[distances.argmin()])

    def _replace_missing_labels(self, proxies: np.ndarray, labels: np.ndarray) -> None:
        """In place, replace each cell of a missing label by the mean of its nearest controls of other labels.

        A cell without a label has that of the nearest control.
        """
        missing = self._missing_labels()
        if len(missing) == 0:
            return
        controls = self.state.controls
        nearest_labels = controls.labels[closest(proxies, controls.x)]
        is_missing = np.isin(np.where(labels >= 0, labels, nearest_labels), missing)
        candidates = controls.x[~np.isin(controls.labels, missing)]
        neighbours, _ = nearest(proxies[is_missing], candidates, constants.PROXY_NEIGHBOURS)
        proxies[is_missing] = candidates[neighbours].mean(axis=1)

    def _mean_correction(self, signature: np.ndarray, group: int, proxy_group: int) -> np.ndarray:
        """What makes the controls' mean move by the weighted sum of their moves under the measured conditions.

        The networks never saw the signature of an unmeasured treatment, so they are trusted only with how cells differ.
        The proxy group's moves show its cell types' own responses, which a `group` that it stands in for keeps.
        """
        effects = self.state.effects
        controls = self.state.controls
        if (controls.groups == proxy_group).any():
            controls = controls.take(controls.groups == proxy_group)
        x = controls.thinned(constants.MEAN_DISPLACEMENT_CELLS).x

        def displacement(signature: np.ndarray) -> np.ndarray:
            means = self.model.mean(with_context(x, effects.context(signature)))
            return np.asarray((means - x).mean(axis=0))

        if proxy_group != group and self.state.is_version_1:
            return -displacement(signature)
        weights = self.treatment.weights
        measured = effects.in_group(proxy_group)
        conditions = np.flatnonzero(weights * measured.any(axis=1))
        expected = sum(weights[k] * displacement(measured[k]) for k in conditions)
        return np.asarray(expected - displacement(signature))
