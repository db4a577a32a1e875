"""The fitted parts of a mapping that prediction needs beside the model."""

from dataclasses import field

from scgenot._records import record
from scgenot.problems.mapping.imputation import SlideImputer
from scgenot.problems.mapping.mixtures import SpotModel
from scgenot.problems.mapping.panel import Panel
from scgenot.problems.mapping.places.locator import Locator
from scgenot.problems.translation.state import TranslationState


@record("mapping")
class MappingState(TranslationState):
    """A translation's state, with the slide as source and the reference as target, and what space adds to it.

    Attributes
    ----------
    panel
        The slide's genes that the reference has too.
    slide_imputer
        The regression from those to all of the reference's genes.
    spot_model
        For a slide of spots, what gives their proportions.
    locator
        The map from dissociated cells to their places, which ``solve`` adds.
    """

    panel: Panel = field(kw_only=True)
    slide_imputer: SlideImputer = field(kw_only=True)
    spot_model: SpotModel | None = None
    locator: Locator | None = None
