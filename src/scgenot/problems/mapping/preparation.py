"""From a prepared translation to a mapping's state."""

from typing import get_args

from anndata import AnnData

from scgenot._messages import logger
from scgenot.pp.decoder import require_decoder
from scgenot.pp.matrix import Matrix
from scgenot.pp.positions import Slides, read_slides
from scgenot.problems.mapping.imputation import SlideImputer, fit_imputer
from scgenot.problems.mapping.options import MappingSetup, Resolution
from scgenot.problems.mapping.panel import Panel, require_shared_genes
from scgenot.problems.mapping.state import MappingState
from scgenot.problems.translation.alignment import Alignment
from scgenot.problems.translation.state import TranslationState


def check_slide(slide: AnnData, reference: AnnData, setup: MappingSetup) -> Slides:
    """Refuse what only a mapping needs, before any work, and return the positions."""
    if setup.resolution not in get_args(Resolution):
        raise ValueError(f"resolution must be 'auto', 'cells' or 'spots', not {setup.resolution!r}.")
    slides = read_slides(slide, setup.spatial_key, setup.slide_key, "slide")
    require_shared_genes(
        Matrix.choose(slide, setup.slide_layer, "slide"),
        Matrix.choose(reference, setup.reference_layer, "reference"),
    )
    return slides


def extend_state(
    translation: TranslationState, alignment: Alignment, slide: AnnData, reference: AnnData, slides: Slides
) -> MappingState:
    """Add the panel and the imputation to the state of a `translation` from the slide to the reference."""
    decoder = require_decoder(translation.decoder)
    slide_panel, reference_panel = Panel.of_both(vars(translation.source_rep)["features"], decoder.features)
    slide_values = slide_panel.open(slide, "slide")
    reference_values = reference_panel.open(reference, "reference")
    imputer = fit_imputer(slide_values, reference_values, alignment, decoder, slides)

    lines = translation.lines | _describe_imputer(imputer)
    logger.info("neighbours: %s.", lines["neighbours"])
    return MappingState(**vars(translation) | {"lines": lines}, panel=slide_panel, slide_imputer=imputer)


def _describe_imputer(imputer: SlideImputer) -> dict[str, str]:
    if imputer.neighbour_weight == 0:
        neighbours = "they do not help to predict held-out genes, and are not used"
    else:
        neighbours = f"they count {imputer.neighbour_weight:.0%}, which predicts held-out genes best"
    return {
        "genes": f"held-out genes of the panel are imputed with a mean correlation of {imputer.panel_accuracy:.2f}",
        "neighbours": neighbours,
    }
