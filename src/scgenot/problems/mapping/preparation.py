"""From a slide and a reference to a mapping's state."""

from dataclasses import replace
from typing import get_args

from anndata import AnnData

from scgenot._messages import logger
from scgenot.pp.decoder import require_decoder
from scgenot.pp.matrix import Matrix
from scgenot.pp.positions import Slides, read_slides
from scgenot.problems.mapping import mixtures
from scgenot.problems.mapping.imputation import SlideImputer, fit_imputer
from scgenot.problems.mapping.options import MappingSetup, Resolution
from scgenot.problems.mapping.panel import Panel, require_shared_genes, shared_columns
from scgenot.problems.mapping.spots.detection import Detection
from scgenot.problems.mapping.state import MappingState
from scgenot.problems.translation.alignment import Alignment
from scgenot.problems.translation.preparation import prepare_state

_AS_CELLS = "single cells (resolution='cells')"
_AS_SPOTS = "spots with several cells (resolution='spots')"


def prepare_mapping(
    slide_cells: AnnData, reference_cells: AnnData, setup: MappingSetup
) -> tuple[MappingState, Alignment]:
    """Prepare a translation from the slide to the reference, and add the panel, the imputation and any proportions."""
    slides = _check_slide(slide_cells, reference_cells, setup)
    state, alignment = prepare_state(slide_cells, reference_cells, setup)

    decoder = require_decoder(state.decoder)
    slide_features = vars(state.source_rep)["features"]
    slide_columns, reference_columns = shared_columns(slide_features, decoder.features)
    slide = Panel.fit(slide_features, slide_columns, slide_cells).open(slide_cells)
    reference = Panel.fit(decoder.features, reference_columns, reference_cells).open(reference_cells)
    imputer = fit_imputer(slide, reference, alignment, decoder, slides)

    amounts = mixtures.Amounts.draw(slide, reference, alignment)
    if setup.resolution == "auto":
        detection = amounts.detect_mixtures(slides)
    else:
        detection = Detection(is_mixture=setup.resolution == "spots", reason="you said so")
    lines = {"slide": _describe_slide(slides, detection)} | _describe_imputer(imputer)
    for topic, text in lines.items():
        logger.info("%s: %s.", topic, text)

    state = replace(state, lines=state.lines | lines)
    mapping = MappingState(**vars(state), panel=slide.panel, slide_imputer=imputer)
    if not detection.is_mixture:
        return mapping, alignment
    spot_model = mixtures.SpotModel.fit(amounts, has_labels=alignment.labels is not None)
    evidence = alignment.evidence + amounts.check_proportions()
    return _for_spots(mapping, spot_model), replace(alignment, evidence=evidence)


def _check_slide(slide: AnnData, reference: AnnData, setup: MappingSetup) -> Slides:
    """Refuse what only a mapping needs, before any work, and return the positions."""
    if setup.resolution not in get_args(Resolution):
        raise ValueError(f"resolution must be 'auto', 'cells' or 'spots', not {setup.resolution!r}.")
    slides = read_slides(slide, setup.spatial_key, setup.slide_key, "slide")
    slide_matrix = Matrix.choose(slide, setup.slide_layer, "slide")
    reference_matrix = Matrix.choose(reference, setup.reference_layer, "reference")
    require_shared_genes(slide_matrix, reference_matrix)
    for matrix in (slide_matrix, reference_matrix):
        if matrix.kind == "scaled" and setup.resolution != "cells":
            raise ValueError(
                f"{matrix.where} has negative values, in which mixtures of cells cannot be recognised. Give counts "
                "or log-normalised values; or, if the slide holds single cells, set resolution='cells'."
            )
    return slides


def _for_spots(state: MappingState, spot_model: mixtures.SpotModel) -> MappingState:
    """The state with the `spot_model` in the place of all that takes a spot for a single cell."""
    lines = state.lines | {"shared": f"{len(state.panel.columns):,} genes"}
    lines.pop("unmatched", None)
    return replace(state, spot_model=spot_model, lines=lines, classifier=None, unmatched=None, shares={})


def _describe_slide(slides: Slides, detection: Detection) -> str:
    taken = _AS_SPOTS if detection.is_mixture else _AS_CELLS
    text = f"taken as {taken}, since {detection.reason}"
    if len(slides.names) > 1:
        return f"{len(slides.names)} slides, {text}"
    return text


def _describe_imputer(imputer: SlideImputer) -> dict[str, str]:
    if imputer.neighbour_weight == 0:
        neighbours = "they do not help to predict held-out genes, and are not used"
    else:
        neighbours = f"they count {imputer.neighbour_weight:.0%}, which predicts held-out genes best"
    return {
        "genes": f"held-out genes of the panel are imputed with a mean correlation of {imputer.panel_accuracy:.2f}",
        "neighbours": neighbours,
    }
