"""A response in genes, with intervals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import ndtri

from scgenot._labels import label_text
from scgenot._messages import not_found
from scgenot.pp.expression import Decoder, require_decoder
from scgenot.problems.perturbation.design import CONTROL
from scgenot.problems.perturbation.effects import Effects
from scgenot.problems.perturbation.response import Response

# The most variable ones; the rest are mostly zero, and their standard scores far from Gaussian.
_SURVEYED_GENES = 4000


def unexplained(
    adata: AnnData, decoder: Decoder | None, x: np.ndarray, conditions: np.ndarray, effects: Effects
) -> tuple[np.ndarray, np.ndarray]:
    """What the representation loses: each gene's spread around its decoded value, and each condition's miss.

    The miss is the typical change of a gene that the decoded shift does not show, in units of that spread.
    """
    n_conditions = len(effects.noise)
    if decoder is None or decoder.slopes.size == 0:
        return np.zeros(0 if decoder is None else len(decoder.intercept), np.float32), np.zeros(n_conditions)
    used, sizes = conditions >= CONTROL, np.bincount(conditions[conditions >= CONTROL] + 1)[:, None]
    means, squares = (decoder.group_means(adata, conditions + 1, n_conditions + 1, power=power) for power in (1, 2))
    total = (sizes * squares).sum(axis=0) / used.sum() - ((sizes * means).sum(axis=0) / used.sum()) ** 2
    decoded = (decoder.slopes * (np.atleast_2d(np.cov(x[used].T)) @ decoder.slopes)).sum(axis=0)
    spread = np.sqrt(np.maximum(total - decoded, 0))
    centres = np.column_stack([np.bincount(conditions[used] + 1, values) for values in x[used].T]) / sizes
    residuals = means - centres @ decoder.slopes
    varying = np.argsort(-spread)[: max(1, min(_SURVEYED_GENES, int((spread > 0).sum())))]
    scores = (residuals[1:, varying] - residuals[0, varying]) / np.maximum(spread[varying], 1e-12)
    excess = (scores**2).mean(axis=1) - 1 / sizes[1:, 0] - 1 / sizes[0, 0]
    return spread.astype(np.float32), np.sqrt(np.maximum(excess, 0))


def changes(response: Response, label: object, genes: Sequence[str] | None, level: float) -> pd.DataFrame:
    """Each gene's mean change in the kept controls, or in those with one `label`, with an interval."""
    state, treatment = response.state, response.treatment
    decoder, rows = require_decoder(state.decoder), np.arange(len(state.controls.x))
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level!r}.")
    if label is not None:
        names = np.append([] if state.label_names is None else state.label_names, "")[state.controls.labels]
        if len(rows := np.flatnonzero(names == label_text(label))) == 0:
            raise not_found("The label", label, "the controls' label_key", np.setdiff1d(names, [""]))
    controls, columns = state.controls.take(rows), decoder.columns(genes)
    before = decoder(controls.x.mean(axis=0), columns)
    change = decoder(response.mean(controls).mean(axis=0), columns) - before

    def linear(shifts: np.ndarray) -> np.ndarray:
        return np.asarray(decoder(shifts, columns) - decoder(np.zeros(shifts.shape[-1]), columns))

    # A share of the cells holds that share of the evidence.
    noise = treatment.weights**2 @ state.effects.noise * len(state.controls.x) / len(rows)
    variance = noise * (linear(state.effects.to_shift) ** 2).sum(axis=0)
    variance += (np.abs(treatment.weights) @ state.gene_miss * state.gene_spread[columns]) ** 2
    if len(treatment.errors):
        variance += (linear(treatment.errors @ state.effects.to_shift) ** 2).sum(axis=0)
    margin = ndtri(0.5 + level / 2) * np.sqrt(variance)
    control, *ends = decoder.normaliser.in_units(
        before + np.array([0 * change, change, change - margin, change + margin]), columns
    )
    table = {"control": control} | {
        name: end - control for name, end in zip(("change", "lower", "upper"), ends, strict=True)
    }
    return pd.DataFrame(table, decoder.features.names[columns].tolist())
