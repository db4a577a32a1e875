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

_ALPHA = 0.5
_LEAST_FOR_ANGLES = 5


def find_link(
    source: AnnData,
    target: AnnData,
    shared_rep: str | None,
    genes: PathLike | pd.DataFrame | None,
    layers: tuple[str | None, str | None],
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
    if link is not None:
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
    """Both sides' coordinates and their shared ones, for the cells `x_usable` and `y_usable` that have counts."""

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_usable: np.ndarray,
        y_usable: np.ndarray,
        link: Any,
        rep: Any,
        n_comps: int,
    ) -> None:
        self.x, self.y, self.usable = x, y, (np.flatnonzero(x_usable), np.flatnonzero(y_usable))
        self.link = link if isinstance(link, Link) else None
        self.n_features = len(link.names) if isinstance(link, Link) else 0
        self.shared: tuple[np.ndarray, ...] | None
        if link is None:
            self.shared, self.name, self.description = None, "none", "nothing, so only the shapes are matched"
        elif self.link is None:
            self.shared, self.name, self.description = link, rep, f".obsm[{rep!r}]"
        else:
            self.shared, self.name = self._coordinates(link, rep, n_comps), "cca" if rep == "auto" else rep
            self.description = f"{self.n_features:,} features ({link.origin}), as {self.name!r}"
        logger.info("shared: %s.", self.description)

    def complete(self, options: dict[str, Any]) -> dict[str, Any]:
        """The solver's options, with the defaults of a translation."""
        if self.shared is None and options.get("alpha", 1) != 1:
            raise ValueError(
                f"alpha={options['alpha']} needs shared features. Pass genes= or shared_rep=, or use alpha=1."
            )
        return {"alpha": 1.0 if self.shared is None else _ALPHA} | options

    def leg(self) -> Leg:
        """The problem for the core."""
        sides = []
        for index, points in enumerate((self.x, self.y)):
            # In many dimensions a cell's distance from the origin is mostly depth, so shapes are compared by angles.
            shape = unit_rows(points) if min(self.x.shape[1], self.y.shape[1]) >= _LEAST_FOR_ANGLES else points
            sides.append(Side(points, None if self.shared is None else self.shared[index], shape).take(self.usable[index]))
        return Leg(sides[0], sides[1])

    def _coordinates(self, link: Link, rep: str, n_comps: int) -> tuple[np.ndarray, ...]:
        points, sides = (self.x, self.y), (link.source, link.target)
        if rep == "auto":
            maps = shared.fit_projections(self.x, self.y, link)
            return tuple(unit_rows(project(own)) for project, own in zip(maps, points, strict=True))
        if rep == "X":
            require_memory(16 * (len(self.x) + len(self.y)) * len(link.names), "shared_rep='X'", "Use 'auto' or 'pca'.")
            known = [side.values.toarray() for side in sides]
        else:
            known = [unit_rows(part) for part in shared.joint_components(link, n_comps, rep)]
        return tuple(shared.extend(own, side.rows, part) for own, side, part in zip(points, sides, known, strict=True))
