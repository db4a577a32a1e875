"""Each gene's change where it was not measured: predicted, with the errors of leaving measured ones out."""

from dataclasses import dataclass, replace

import numpy as np

from scgenot.pp.expression import require_decoder
from scgenot.problems.perturbation import treatments
from scgenot.problems.perturbation.design import CONTROL
from scgenot.problems.perturbation.expression import Expression
from scgenot.problems.perturbation.genes import GeneChanges, Selection, arrange
from scgenot.problems.perturbation.response import Cells, PerturbationState, Response
from scgenot.stats.errors import from_left_out

# A mean displacement over these is known to a twentieth of the cells' spread.
_MOST_CELLS = 400


@dataclass(frozen=True)
class _Measured:
    """One measured change, in genes and in coordinates, and the size of its smaller arm."""

    genes: np.ndarray
    shift: np.ndarray
    n_cells: int


def predict(
    response: Response, expression: Expression | None, selection: Selection, left_out: list[tuple[int, np.ndarray]]
) -> GeneChanges:
    """The predicted changes in the selected controls.

    `left_out` holds measured conditions, each with the weights of the others that would predict it. The `expression`
    has all of those, unless it is `None`. Where nothing can be left out, the error is as large as the change itself.
    """
    state = response.state
    decoder = require_decoder(state.decoder)
    controls = selected_controls(state, selection)
    change = decoder.change(_displacement(response, controls))
    control = decoder(controls.x.mean(axis=0), decoder.columns(None))
    expressed = np.full(len(change), np.nan)
    errors = []
    if expression is not None:
        control, expressed = _controls(expression, selection)
        errors = _errors(response, expression, selection, left_out)
    if decoder.non_negative:
        change = np.maximum(control + change, 0) - np.maximum(control, 0)
    noise = state.gene_spread * np.sqrt(2 / len(controls.x))
    # The errors of a treatment, a label and a replicate add up.
    n_cases = min(map(len, errors), default=1)
    variance = np.sum([(cases**2).mean(axis=0) for cases in errors], axis=0) if errors else change**2 + noise**2
    amounts = (control, control + change)
    unknown = np.full(len(change), np.nan)
    return GeneChanges(
        control=control,
        change=from_left_out(change.astype(np.float64), variance, n_cases, noise),
        amounts=(np.expm1(amounts[0]), np.expm1(amounts[1])) if decoder.logged else amounts,
        expressed=(expressed, unknown),
        pvalues=unknown,
        qvalues=unknown,
        n_cells=len(controls.x),
        measured=False,
    )


def selected_controls(state: PerturbationState, selection: Selection) -> Cells:
    """The kept controls of a selection. A replicate without controls of its own has all of them."""
    controls = state.controls
    chosen = np.ones(len(controls.x), bool)
    if selection.label is not None:
        chosen &= controls.labels == selection.label
    if selection.group is not None:
        chosen &= controls.groups == selection.group
    if selection.replicate is not None and (controls.replicates == selection.replicate).any():
        chosen &= controls.replicates == selection.replicate
    if not chosen.any():
        raise ValueError("No control cell has this label, group and replicate, so there is no change. Ask for fewer.")
    return controls.take(chosen)


def _displacement(response: Response, controls: Cells) -> np.ndarray:
    return np.asarray((response.mean(controls) - controls.x).mean(axis=0))


def _controls(expression: Expression, selection: Selection) -> tuple[np.ndarray, np.ndarray]:
    """The selected controls' own mean of each gene, and the share that expresses it."""
    bulks = expression.bulks
    chosen = bulks.conditions == CONTROL
    if selection.label is not None:
        chosen &= bulks.labels == selection.label
    if selection.group is not None:
        chosen &= bulks.groups == selection.group
    if selection.replicate is not None:
        chosen &= bulks.of_replicate(selection.replicate)
    weights = bulks.sizes[chosen] / bulks.sizes[chosen].sum()
    return weights @ expression.means[chosen], weights @ expression.expressed[chosen]


def _errors(
    response: Response, expression: Expression, selection: Selection, left_out: list[tuple[int, np.ndarray]]
) -> list[np.ndarray]:
    """For each thing that was not measured, the errors of leaving its like out: cases by genes."""
    state = response.state
    condition = response.treatment.nearest_condition
    errors = []
    for field in ("label", "group", "replicate"):
        code = getattr(selection, field)
        if code is not None and _measured(state, expression, condition, replace(Selection(), **{field: code})) is None:
            selection = replace(selection, **{field: None})
            errors.append(_leave_out(field, response, expression, selection))
    if not errors and _measured(state, expression, condition, selection) is None:
        # Each was measured, but not together: the label is left out of the other replicates or groups.
        field = "group" if selection.replicate is None else "replicate"
        selection = replace(selection, **{field: None})
        errors.append(_leave_out(field, response, expression, selection))
    if left_out:
        errors.append(_leave_out_conditions(state, expression, selection, left_out))
    return errors if all(map(len, errors)) else []


def _leave_out(field: str, response: Response, expression: Expression, selection: Selection) -> np.ndarray:
    """Predict each measured label as the model does one that is lacking, and each group or replicate from the rest."""
    state = response.state
    decoder = require_decoder(state.decoder)
    condition = response.treatment.nearest_condition
    measured = {}
    for code in np.unique(getattr(expression.bulks, f"{field}s")).tolist():
        one = _measured(state, expression, condition, replace(selection, **{field: code})) if code >= 0 else None
        if one is not None:
            measured[code] = one
    errors = []
    for code, one in measured.items() if len(measured) > 1 else ():
        if field == "label":
            controls = state.controls.take(state.controls.labels == code)
            if len(controls.x) == 0:
                continue
            without = Response(
                response.model, state, treatments.measured(state.design, state.effects, condition), left_out_label=code
            )
            shift = _displacement(
                without, controls.take(np.arange(0, len(controls.x), 1 + len(controls.x) // _MOST_CELLS))
            )
        else:
            others = [other for other in measured.values() if other is not one]
            shift = np.average([other.shift for other in others], axis=0, weights=[other.n_cells for other in others])
        errors.append(one.genes - decoder.change(shift))
    return np.array(errors)


def _leave_out_conditions(
    state: PerturbationState, expression: Expression, selection: Selection, left_out: list[tuple[int, np.ndarray]]
) -> np.ndarray:
    decoder = require_decoder(state.decoder)
    needed = {k for condition, weights in left_out for k in (condition, *np.flatnonzero(weights).tolist())}
    measured = {k: one for k in needed if (one := _measured(state, expression, k, selection)) is not None}
    errors = []
    for condition, weights in left_out:
        if condition in measured:
            shift = np.zeros(expression.coordinates.shape[1])
            for k, other in measured.items():
                shift += weights[k] * state.effects.modelled[k] * other.shift
            errors.append(measured[condition].genes - decoder.change(shift))
    return np.array(errors)


def _measured(
    state: PerturbationState, expression: Expression, condition: int, selection: Selection
) -> _Measured | None:
    contrast = arrange(state, expression, condition, selection)
    if contrast is None:
        return None
    genes = contrast.pooled_difference(expression.means)
    return _Measured(genes, contrast.pooled_difference(expression.coordinates), min(contrast.n_cells))
