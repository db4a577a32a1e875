"""The tables of genes that a screen gives: measured where they can be, and else predicted."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from scgenot._labels import label_text
from scgenot._messages import logger, not_found, warn
from scgenot.core.model import GENOT
from scgenot.pp.expression import require_decoder
from scgenot.problems.perturbation import gene_predictions, treatments
from scgenot.problems.perturbation.expression import Expression, ExpressionReader
from scgenot.problems.perturbation.genes import Selection, arrange, measure, tested
from scgenot.problems.perturbation.response import PerturbationState, Response
from scgenot.problems.perturbation.treatments import Treatment

# As many as a figure shows well.
_MOST_LABELS = 12


def select(state: PerturbationState, label: object, group: object, replicate: object) -> Selection:
    """The codes of what the user names."""
    code = None
    if label is not None:
        names = [] if state.label_names is None else state.label_names.tolist()
        known = [names[k] for k in np.unique(state.controls.labels) if k >= 0]
        if label_text(label) not in known:
            raise not_found("The label", label, "the controls' label_key", known)
        code = names.index(label_text(label))
    return Selection(code, state.design.group_code(group), state.design.replicate_code(replicate))


def gene_table(
    state: PerturbationState,
    solved: Callable[[], GENOT],
    reader: ExpressionReader | None,
    *,
    treatment: Treatment,
    selection: Selection,
    genes: Sequence[str] | None,
    level: float,
) -> pd.DataFrame:
    """The table of ``gene_changes``. Only a prediction needs the `solved` model. A loaded problem has no `reader`."""
    decoder = require_decoder(state.decoder)
    columns = decoder.columns(genes)
    left_out = treatments.left_out(state.design, state.descriptors, treatment)
    needed = [treatment.nearest_condition]
    for condition, weights in left_out:
        needed += [condition, *np.flatnonzero(weights)]
    expression = _expression(state, reader, np.unique(needed))
    if expression is None:
        logger.info("The saved model lacks these cells' genes, so changes are predicted. To test them, fit again.")
    if not decoder.non_negative and decoder.normaliser.method != "clr":
        logger.info("These values are no amounts, so they have no fold change. Read the column 'change'.")

    contrast = None
    if expression is not None and treatments.was_measured(state.design, treatment):
        contrast = arrange(state, expression, treatment.nearest_condition, selection)
    if expression is None or contrast is None:
        response = Response(solved(), state, treatment)
        return gene_predictions.predict(response, expression, selection, left_out).table(decoder, columns, level)
    test = contrast.by_replicate or state.design.replicate_key is None or selection.replicate is not None
    if not test:
        warn(
            "In an arm, these cells all come from one replicate, so genes get no p-values, and the intervals cover "
            "only the sampling of cells. A test needs two replicates in each arm."
        )
    return measure(expression, contrast, test=test).table(decoder, columns, level)


def for_plots(state: PerturbationState, reader: ExpressionReader | None, condition: int) -> dict[str, Any]:
    """The entries of ``.uns`` for a measured condition: its genes' table, and their changes in the commonest labels."""
    expression = None if state.decoder is None else _expression(state, reader, np.array([condition]))
    contrast = None if expression is None else arrange(state, expression, condition, Selection())
    if state.decoder is None or expression is None or contrast is None:
        return {}
    decoder = state.decoder
    by_cell = state.design.replicate_key is None
    changes = measure(expression, contrast, test=contrast.by_replicate or by_cell)
    table = changes.table(decoder, decoder.columns(None), 0.9)
    by_label: dict[str, dict[str, np.ndarray]] = {"change": {}, "qval": {}}
    names = [] if state.label_names is None else state.label_names.tolist()
    sizes = np.bincount(state.controls.labels + 1, minlength=len(names) + 1)[1:]
    for label in np.argsort(-sizes, kind="stable")[:_MOST_LABELS].tolist() if len(names) > 1 else ():
        contrast = arrange(state, expression, condition, Selection(label))
        if contrast is None:
            continue
        change = contrast.difference(expression.means, expression.squares).estimate
        adjusted = (
            tested(expression, contrast, change)[1] if contrast.by_replicate or by_cell else np.nan * change.value
        )
        by_label["change"][names[label]] = change.value.astype(np.float32)
        by_label["qval"][names[label]] = adjusted.astype(np.float32)
    if not by_label["change"]:
        return {"genes": table}
    return {"genes": table, "genes_by_label": {name: pd.DataFrame(one, table.index) for name, one in by_label.items()}}


def _expression(state: PerturbationState, reader: ExpressionReader | None, conditions: np.ndarray) -> Expression | None:
    if state.expression is not None and state.expression.holds(conditions):
        return state.expression
    return None if reader is None else reader.read(conditions)
