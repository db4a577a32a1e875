"""What ties a translation's two sides together during the fit."""

from dataclasses import replace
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
from scgenot.pp.builds import NoGenesError
from scgenot.pp.choose import check_rep
from scgenot.pp.link import Link, link_features
from scgenot.pp.matrix import Matrix, has_matrix
from scgenot.pp.modality import detect
from scgenot.pp.representations import Stored, find_obsm
from scgenot.problems.translation import lineages
from scgenot.problems.translation.composition import LEAST_FOR_ANGLES, Common, Populations
from scgenot.problems.translation.supervision import Supervision
from scgenot.problems.translation.verdict import CLEAR_MARGIN, credit, cross_validate

_ALPHA = 0.7
# Both sides are noisy. A sharper plan passes that noise on as if it were signal, and its labels are too confident.
_BLUR = 0.07
# What memberships of the matched populations count in the cost, beside the shared space. More overstates confidence.
_MEMBERSHIPS = 0.3
# With the right sign, even sorted samples stay above 0.
_OPPOSITE_SKEW = -0.35


def find_link(
    source: AnnData,
    target: AnnData,
    shared_rep: str | None,
    genes: PathLike | pd.DataFrame | None,
    layers: tuple[str | None, str | None],
    supervised: bool,
) -> Link | tuple[np.ndarray, np.ndarray] | NoGenesError | None:
    """The shared features, the user's own shared coordinates, or `None` if the sides have nothing in common.

    If peaks cannot be linked to genes, it is the error to raise unless the user asks for shapes alone.
    """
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
        matrices = Matrix.choose(source, layers[0], "source"), Matrix.choose(target, layers[1], "target")
        try:
            link = link_features(*matrices, genes)
        except NoGenesError as error:
            if shared_rep != "auto":
                raise
            if not supervised and "genes" in map(detect, matrices):
                return NoGenesError(
                    f"{error} To match by the shape of the data alone, which is far worse, set alpha=1."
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
    """Both sides' coordinates and their shared ones, of which the cells `usable` have counts and enter the fit.

    `populations` are matched between the usable cells, and `checks` is what that found out for the verdict.
    """

    def __init__(
        self, points: list[np.ndarray], usable: list[np.ndarray], link: Any, known: Supervision, rep: Any, **sizes: Any
    ) -> None:
        self.points, self.usable, self.known = points, usable, known
        self.corrected = [known.without_batches(own, side) for side, own in enumerate(points)]
        self.link = link if isinstance(link, Link) else None
        self.refusal = link if isinstance(link, NoGenesError) else None
        self.populations: Populations | None = None
        self.checks: dict[str, float] = {}
        parts = ["known pairs"] * (known.pairs is not None) + ["labels"] * (known.labels is not None)
        if isinstance(link, tuple):
            self.populations = self._populations(
                [known.without_batches(*pair) for pair in zip(link, (0, 1), strict=True)], False
            )
            self.populations.match()
            self.name, parts = rep, [f".obsm[{rep!r}]", *parts]
        elif self.link is not None or (known.informs and rep is not None):
            self.populations, self.name = self._linked(rep, **sizes), "cca" if rep == "auto" else rep
            if self.link is not None:
                parts.insert(0, f"{len(self.link.names):,} features ({self.link.origin}) as {self.name!r}")
        else:
            self.name = "none"
        self.description = ", and ".join(parts) or "nothing, so only the shapes can be matched"
        logger.info("shared: %s.", self.description)

    @property
    def shared(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The usable cells' shared coordinates, if both sides have the same composition."""
        return None if self.populations is None else self.populations.common.place()

    @property
    def trustworthy(self) -> Populations | None:
        """The populations, unless they were matched by features that failed their test. Then they are noise."""
        return self.populations if credit(self.checks) == 1 else None

    def complete(self, options: dict[str, Any]) -> dict[str, Any]:
        """The solver's options, with the defaults of a translation."""
        if self.refusal is not None and options.get("alpha") != 1:
            raise self.refusal
        if self.populations is None and options.get("alpha", 1) != 1:
            raise ValueError(
                f"alpha={options['alpha']} needs shared features. Pass genes= or shared_rep=, or use alpha=1."
            )
        options = {"alpha": 1.0 if self.populations is None else _ALPHA, "debias": True} | options
        if options["alpha"] < 1 and not {"scale_cost", "preset"} & set(options):
            options = {"epsilon": max(0.01, _BLUR * (1 - options["alpha"]))} | options
        return options

    def leg(self, estimate: bool) -> Leg:
        """The problem for the core. To `estimate` is to give the target the source's composition."""
        points, shapes = (
            [own[rows] for own, rows in zip(part, self.usable, strict=True)] for part in (self.points, self.corrected)
        )
        labels = [self.known.codes(side, len(own)) for side, own in enumerate(self.points)]
        labels = [None if own is None else own[rows] for own, rows in zip(labels, self.usable, strict=True)]
        common: Any = self.shared or (None, None)
        weights = None
        if self.populations is not None and estimate:
            weights = self._weights(self.populations, *labels)
            common = self.populations.common.place(weights)
            size = np.float32(np.sqrt(_MEMBERSHIPS * common[1].var(axis=0).sum()))
            common = [
                np.hstack([own, size * more]) for own, more in zip(common, self.populations.features(), strict=True)
            ]
            shapes[1] = shapes[1] + (shapes[1].mean(axis=0) - weights @ shapes[1] / weights.sum()).astype(np.float32)
        if min(own.shape[1] for own in shapes) >= LEAST_FOR_ANGLES:
            shapes = [unit_rows(own) for own in shapes]
        source, target = (Side(points[side], common[side], shapes[side], labels=labels[side]) for side in (0, 1))
        return Leg(source, replace(target, weights=weights), pooled_growth=True)

    @staticmethod
    def _weights(populations: Populations, left: np.ndarray | None, right: np.ndarray | None) -> np.ndarray:
        """A source cell whose label or partner is known gives its mass to those target cells; the rest is estimated."""
        if left is None or right is None:
            return populations.weights()
        placed, sizes = (left >= 0) & np.isin(left, right), np.bincount(right + 1)
        given = (np.bincount(left[placed] + 1, minlength=len(sizes)) / np.maximum(sizes, 1))[right + 1]
        estimated = populations.weights(None if placed.all() else np.flatnonzero(~placed))
        return given * len(right) / len(left) + max(1 - placed.mean(), 0.01) * estimated

    def _populations(self, coordinates: Any, centred: bool) -> Populations:
        x, y, u, v = (own[rows] for own, rows in zip([*self.corrected, *coordinates], self.usable * 2, strict=True))
        return Populations(x, y, Common(u, v, centred))

    def _linked(self, rep: str, n_comps: int, vae_epochs: int | None) -> Populations:
        """Find the sign of the link, and then the populations: within one lineage if the source resembles that."""
        x, y = self.corrected
        left, right = shared.fit_projections(x, y, self.link, self.known.cross_moments)
        populations = self._populations([left(x), right(y)], True)
        link = None if self.known.informs else self.link
        if link is not None:
            margin = populations.mirror_margin()
            skewed = len(link.names) >= lineages.LEAST_FEATURES and populations.skew_agreement() < _OPPOSITE_SKEW
            inverse = margin <= -CLEAR_MARGIN or (skewed and margin < CLEAR_MARGIN / 2)
            if inverse:
                if rep == "vae":
                    raise ValueError(
                        "The shared features fall where the others rise, which 'vae' cannot use. Use 'auto'."
                    )
                source = replace(link.source, values=-link.source.values)
                self.link = link = replace(link, source=source, origin=f"{link.origin}, inversely related")
                populations.common = replace(populations.common, source=-populations.common.source)
            self.checks = {"link_sign": -1.0 if inverse else 1.0}
            self.checks["mirror_margin"] = margin * self.checks["link_sign"]
            self.checks |= cross_validate(x, y, link)
        if rep != "auto" and self.link is not None:
            populations = self._populations(self._joint(self.link, rep, n_comps, vae_epochs), rep != "X")
        populations.match()
        if link is not None and len(link.names) >= lineages.LEAST_FEATURES:
            resemblance, weights = lineages.Resemblance.fit(x, y, link), np.zeros(len(y))
            weights[self.usable[1]] = populations.weights()
            whole, estimated, (part, best) = resemblance(weights > 0), resemblance(weights), resemblance.best_part(y)
            self.checks |= {"resemblance": whole, "sortedness": max(best, estimated) / max(whole, 1e-3)}
            if best > lineages.SORTED * whole and best > 1.05 * estimated:
                populations.match(part[self.usable[1]])
        return populations

    def _joint(self, link: Link, rep: str, n_comps: int, vae_epochs: int | None) -> list[np.ndarray]:
        points, sides = self.corrected, (link.source, link.target)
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
        return [self.known.without_batches(own, side) for side, own in enumerate(extended)]
