"""What ties a translation's two sides together during the fit."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._checks import require_memory
from scgenot._messages import examples, logger, warn
from scgenot._text import PathLike
from scgenot.core.costs import unit_rows
from scgenot.core.legs import Leg, Side
from scgenot.pp import shared
from scgenot.pp.choose import check_rep
from scgenot.pp.link import Link, link_features
from scgenot.pp.matrix import Matrix, has_matrix
from scgenot.pp.representations import Stored, find_obsm
from scgenot.problems.translation.supervision import Supervision

_ALPHA = 0.7
# Both sides are noisy. A sharper plan passes that noise on as if it were signal, and its labels are too confident.
_BLUR = 0.07
_LEAST_FOR_ANGLES = 5


def find_link(
    source: AnnData,
    target: AnnData,
    shared_rep: str | None,
    genes: PathLike | pd.DataFrame | None,
    layers: tuple[str | None, str | None],
    supervised: bool,
) -> Link | tuple[np.ndarray, np.ndarray] | None:
    """The shared features, the user's own shared coordinates, or `None` if the sides have nothing in common."""
    if shared_rep is None:
        return None
    check_rep(source, shared_rep, "source", "shared_rep")
    check_rep(target, shared_rep, "target", "shared_rep")
    if shared_rep not in ("auto", "X", "pca", "lsi", "vae") or (
        shared_rep in source.obsm and shared_rep in target.obsm
    ):
        stored = Stored.fit(source, find_obsm(source, shared_rep) or shared_rep)
        if shared_rep.removeprefix("X_") in ("pca", "lsi", "umap", "tsne"):
            warn(
                f"shared_rep={shared_rep!r} must be one embedding of both sides: two separate ones have unrelated axes."
            )
        return stored.embed(source, "source")[0], stored.embed(target, "target")[0]
    link = None
    if genes is not None or (has_matrix(source) and has_matrix(target)):
        link = link_features(
            Matrix.choose(source, layers[0], "source"), Matrix.choose(target, layers[1], "target"), genes
        )
    if link is not None or (supervised and shared_rep == "auto"):
        return link
    found = (
        f"The two sides share no features ({examples(source.var_names[:2])} against {examples(target.var_names[:2])})"
    )
    fix = "For peaks, pass genes=, a GTF, GFF3 or BED file; or pass shared_rep=, a joint embedding in both .obsm."
    if shared_rep != "auto":
        raise ValueError(f"{found}, so there is no shared_rep={shared_rep!r}. {fix}")
    warn(
        f"{found}, so cells are matched by the shape of the data alone, the quadratic problem. That is slower and far "
        f"less accurate, and it can swap whole cell types. {fix}"
    )
    return None


class Bridge:
    """Both sides' coordinates and their shared ones, of which the cells `usable` have counts and enter the fit."""

    def __init__(
        self, points: list[np.ndarray], usable: list[np.ndarray], link: Any, known: Supervision, rep: Any, **sizes: Any
    ) -> None:
        self.points, self.usable, self.known = points, usable, known
        self.corrected = [known.without_batches(own, side) for side, own in enumerate(points)]
        self.link = link if isinstance(link, Link) else None
        self.shared: tuple[np.ndarray, ...] | None = None
        parts = ["known pairs"] * (known.pairs is not None) + ["labels"] * (known.labels is not None)
        if isinstance(link, tuple):
            self.shared = tuple(known.without_batches(own, side) for side, own in enumerate(link))
            self.name, parts = rep, [f".obsm[{rep!r}]", *parts]
        elif link is not None or (known.informs and rep is not None):
            self.shared, self.name = self._coordinates(rep, **sizes), "cca" if rep == "auto" else rep
            parts = ([] if link is None else [f"{len(link.names):,} features ({link.origin}) as {self.name!r}"]) + parts
        else:
            self.name = "none"
        self.description = ", and ".join(parts) or "nothing, so only the shapes are matched"
        logger.info("shared: %s.", self.description)

    def complete(self, options: dict[str, Any]) -> dict[str, Any]:
        """The solver's options, with the defaults of a translation."""
        if self.shared is None and options.get("alpha", 1) != 1:
            raise ValueError(
                f"alpha={options['alpha']} needs shared features. Pass genes= or shared_rep=, or use alpha=1."
            )
        options = {"alpha": 1.0 if self.shared is None else _ALPHA, "debias": True} | options
        if options["alpha"] < 1 and not {"scale_cost", "preset"} & set(options):
            options = {"epsilon": max(0.01, _BLUR * (1 - options["alpha"]))} | options
        return options

    def leg(self) -> Leg:
        """The problem for the core."""
        # In many dimensions a cell's distance from the origin is mostly depth, so shapes are compared by angles.
        angles, sides = min(own.shape[1] for own in self.points) >= _LEAST_FOR_ANGLES, []
        for side, (own, corrected) in enumerate(zip(self.points, self.corrected, strict=True)):
            common, shape = (
                None if self.shared is None else self.shared[side],
                unit_rows(corrected) if angles else corrected,
            )
            sides.append(Side(own, common, shape, labels=self.known.codes(side, len(own))).take(self.usable[side]))
        return Leg(sides[0], sides[1], pooled_growth=True)

    def _coordinates(self, rep: str, n_comps: int, vae_epochs: int | None) -> tuple[np.ndarray, ...]:
        link, points = self.link, self.corrected
        if rep == "auto" or link is None:
            maps = shared.fit_projections(points[0], points[1], link, self.known.cross_moments)
            projected = (project(own) for project, own in zip(maps, points, strict=True))
            return tuple(unit_rows(own) if own.shape[1] >= _LEAST_FOR_ANGLES else own for own in projected)
        sides = (link.source, link.target)
        if rep == "X":
            require_memory(16 * sum(map(len, points)) * len(link.names), "shared_rep='X'", "Use 'auto' or 'pca'.")
            known = [side.values.toarray() for side in sides]
        else:
            joint = (
                shared.joint_latent(link, n_comps, vae_epochs)
                if rep == "vae"
                else shared.joint_components(link, n_comps, rep)
            )
            known = [unit_rows(part) for part in joint]
        extended = (shared.extend(own, side.rows, part) for own, side, part in zip(points, sides, known, strict=True))
        return tuple(self.known.without_batches(own, side) for side, own in enumerate(extended))
