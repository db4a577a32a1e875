"""Pairs of slides for the benchmarks and the tests of alignment, and the peers' answers to them."""

import hashlib
from collections.abc import Iterator

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.spatial import KDTree

from benchmarks.common import peer, peer_home
from benchmarks.spatial.cases import dense, read

#: What is done to the moving slide. It is always turned and shifted at random too.
CHANGES = ("turned", "cut to 70%", "mirrored", "rescaled")
_KEPT_SHARE = 0.7
_OTHER_UNITS = 3.7
# A bend displaces spots by up to this share of the slide's radius.
_BEND = 0.15


def slides_of(name: str) -> list[AnnData]:
    """The slides of a file in ``spatial/sections``. Each spot's ``row`` is its row in that file."""
    spots = read(f"sections/{name}")
    spots.obs["row"] = np.arange(spots.n_obs)
    return [spots[spots.obs["slide"] == slide] for slide in spots.obs["slide"].cat.categories]


def cut(slide: AnnData, rng: np.random.Generator) -> AnnData:
    """The slide without the spots beyond a straight line in a random direction."""
    heights = slide.obsm["spatial"] @ rng.normal(size=2)
    return slide[heights <= np.quantile(heights, _KEPT_SHARE)]


def pair_of(fixed: AnnData, moving: AnnData, change: str, rng: np.random.Generator) -> AnnData:
    """Two slides in one object, with the moving one changed. Its earlier positions are ``.obsm["given"]``."""
    if change == "cut to 70%":
        moving = cut(moving, rng)
    pair = ad.concat({"fixed": fixed, "moving": moving}, label="slide", index_unique="-")
    pair.obsm["given"] = np.array(pair.obsm["spatial"], float)

    positions = pair.obsm["given"][fixed.n_obs :]
    positions = positions - positions.mean(axis=0)
    radius = np.sqrt(positions.var(axis=0).sum())
    if change == "mirrored":
        positions = positions * [-1, 1]
    elif change == "rescaled":
        positions = positions * _OTHER_UNITS
    elif change == "bent":
        positions = positions + _BEND * radius * np.sin(2 * positions[:, ::-1] / radius + rng.uniform(0, 7, 2))
    angle = rng.uniform(0, 2 * np.pi)
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    turned = positions @ rotation + radius * rng.normal(size=2)
    pair.obsm["spatial"] = np.vstack([pair.obsm["given"][: fixed.n_obs], turned])
    return pair


def halves(slide: AnnData, change: str, rng: np.random.Generator) -> AnnData:
    """One slide's cells dealt at random into two slides, so that ``.obsm["given"]`` is the truth."""
    is_fixed = rng.uniform(size=slide.n_obs) < 0.5
    return pair_of(slide[is_fixed], slide[~is_fixed], change, rng)


def is_moving(pair: AnnData) -> np.ndarray:
    return (pair.obs["slide"] == "moving").to_numpy()


def landing_share(pair: AnnData, moved: np.ndarray, key: str) -> float:
    """Of the moving slide's labelled spots, the share whose nearest labelled spot of the fixed slide has its label."""
    labels = pair.obs[key].to_numpy(object)
    has_label = pd.notna(labels)
    moving = is_moving(pair)
    targets = ~moving & has_label
    _, nearest = KDTree(pair.obsm["spatial"][targets]).query(moved[has_label[moving]])
    return float(np.mean(labels[targets][nearest] == labels[moving & has_label]))


def peer_answers(name: str, file: str, pairs: list[AnnData]) -> Iterator[dict[str, np.ndarray]]:
    """A peer's results for each pair of one file's slides. They are kept beside its environment."""
    arrays = {"n_pairs": np.array(len(pairs))}
    for index, pair in enumerate(pairs):
        arrays[f"rows{index}"] = pair.obs["row"].to_numpy()
        arrays[f"positions{index}"] = pair.obsm["spatial"]
        arrays[f"is_moving{index}"] = is_moving(pair)
    digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays.values())).hexdigest()[:16]
    kept = peer_home(name) / f"alignment-{file}-{digest}.npz"
    if not kept.exists():
        results = peer(name, "pairs", values=dense(read(f"sections/{file}")), **arrays)
        np.savez(kept, **results)
    with np.load(kept) as stored:
        for index in range(len(pairs)):
            yield {kind: stored[f"{kind}{index}"] for kind in ("rigid", "plan")}
