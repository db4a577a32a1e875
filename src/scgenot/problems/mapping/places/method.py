"""The body of ``MappingProblem.locate``."""

import numpy as np
from anndata import AnnData

from scgenot._messages import logger, warn
from scgenot._validation import Seed, as_count, as_generator
from scgenot.constants import places as constants
from scgenot.pp.cells import require_cells
from scgenot.problems.mapping.places.assays import Assay, recognise
from scgenot.problems.mapping.places.locator import Locator
from scgenot.problems.mapping.places.result import Distributions, Places
from scgenot.problems.translation.state import TranslationState


def locate(
    locator: Locator,
    state: TranslationState,
    cells: AnnData,
    *,
    assay: Assay | None = None,
    n_samples: int = 30,
    rng: Seed = 0,
) -> Places:
    """Embed the cells as their assay was embedded, and widen the distributions of those that match nothing."""
    require_cells(cells, "cells")
    n_samples = as_count(n_samples, "n_samples")
    generator = as_generator(rng)
    if assay not in (None, "reference", "slide"):
        raise ValueError(f"assay must be 'reference' or 'slide', or None to recognise it, not {assay!r}.")
    recognised = assay or recognise(cells, state, locator.assays)
    assay = "reference" if recognised == "reference" else "slide"

    representation = state.target_rep if assay == "reference" else state.source_rep
    points, is_empty = representation.embed(cells, "cells")
    if recognised == "reference":
        unmatched = locator.unmatched(points)
    elif recognised == "both":
        unmatched = locator.unmatched(state.target_rep.transform(cells))
    else:
        unmatched = (state.novelty(points) == 1).astype(np.float32)

    background = constants.UNMATCHED_BACKGROUND
    vagueness = np.maximum(unmatched - background, 0) / (1 - background)
    if assay == "reference" and not locator.is_linked:
        warn("The slide's genes do not agree with the reference's, so each cell may be anywhere. See the verdict.")
        vagueness[:] = 1
    if is_empty.any():
        warn(f"{is_empty.sum():,} cells have no counts, so they may be anywhere.")
        vagueness[is_empty] = 1

    distributions = Distributions(locator=locator, assay=assay, points=points, vagueness=vagueness)
    places = Places(distributions, cells.obs_names, unmatched=unmatched, n_samples=n_samples, rng=generator)
    logger.info("%s", places)
    return places
