"""All slides in the frame of the reference: each is aligned to another, and so by a chain to the reference."""

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._labels import respell
from scgenot._messages import examples, not_found, progress, warn
from scgenot._records import record
from scgenot.constants import alignment as constants
from scgenot.pp.positions import Slides, read_slides
from scgenot.problems.alignment.channels import Section
from scgenot.problems.alignment.images import Tissue
from scgenot.problems.alignment.options import AlignmentParams
from scgenot.problems.alignment.poses import Pose
from scgenot.problems.alignment.registration import Registration, register

# The directions in which a spot is displaced by its uncertainty, to see whether it stays on the reference.
_ANGLES = np.linspace(0, 2 * np.pi, 8, endpoint=False)
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
# Points belong to another frame if most lie farther than this from their slide, in widths of the slide.
_MAX_MARGIN = 0.25


def read_sections(adata: AnnData, spatial_key: str, slide_key: str) -> Slides:
    """Read the slides, and refuse those that cannot be aligned."""
    slides = read_slides(adata, spatial_key, slide_key)
    if len(slides.names) < 2:
        raise ValueError(
            f"adata.obs[{slide_key!r}] names only the slide {examples(slides.names)}, and an alignment needs two. "
            f"Join the slides with anndata.concat([...], label={slide_key!r})."
        )
    for name, rows in slides:
        if len(rows) < constants.MIN_SPOTS:
            raise ValueError(
                f"The slide {name!r} has {len(rows)} spots, and an alignment needs {constants.MIN_SPOTS}. "
                "Leave it out, or check slide_key."
            )
        if np.ptp(slides.positions[rows, 2:], axis=0).any():
            raise ValueError(
                f"adata.obsm[{spatial_key!r}] has a third column that varies within the slide {name!r}, and slides "
                f"are aligned in their plane. Keep x and y: adata.obsm['xy'] = adata.obsm[{spatial_key!r}][:, :2], "
                "with spatial_key='xy'. Volumes cannot be aligned."
            )
    return slides


def find_slide(name: object, names: list[str], option: str) -> str:
    """The slide that the user means by `name`."""
    slide = respell(name, names)
    if slide not in names:
        raise not_found(f"The {option}", name, "the slides of the fit", names)
    return slide


@record("stack")
class Stack:
    """The slides, by their `names`: the corners of each one's `bounds`, and its registration.

    The `reference` has no registration, and its `tissue` is kept.
    """

    names: list[str]
    reference: str
    bounds: np.ndarray
    registrations: list[Registration | None]
    tissue: Tissue

    @classmethod
    def fit(cls, slides: Slides, components: np.ndarray, params: AlignmentParams) -> "Stack":
        """Align each slide to the reference, or to its neighbour on the way there."""
        sections = [Section.of(name, slides.positions[rows, :2], components[:, rows]) for name, rows in slides]
        reference = slides.names.index(params.reference)
        registrations: list[Registration | None] = []
        with progress(len(sections), "Aligning slides") as bar:
            for index, section in enumerate(sections):
                onto = index + int(np.sign(reference - index)) if params.sequential else reference
                registrations.append(None if index == reference else register(section, sections[onto], params))
                bar.update(1)

        positions = [section.tissue.positions for section in sections]
        return cls(
            names=slides.names,
            reference=params.reference,
            bounds=np.array([[points.min(axis=0), points.max(axis=0)] for points in positions]),
            registrations=registrations,
            tissue=sections[reference].tissue,
        )

    def chain(self, slide: str) -> list[Registration]:
        """The registrations that lead from a slide to the reference."""
        chain = []
        while (registration := self.registrations[self.names.index(slide)]) is not None:
            chain.append(registration)
            slide = registration.onto
        return chain

    def move(self, points: np.ndarray, slide: str) -> np.ndarray:
        """Points of a slide, in the frame of the reference. A third column stays as it is."""
        self._check_frame(points[:, :2], slide)
        moved = points.copy()
        for registration in self.chain(slide):
            moved[:, :2] = registration.pose(moved[:, :2])
        return moved

    def uncertainty(self, points: np.ndarray, slide: str) -> np.ndarray:
        """The root mean square error of each moved point. The errors along a chain add up."""
        points = points[:, :2]
        variance = np.zeros(len(points))
        for registration in self.chain(slide):
            moved = registration.pose(points)
            variance = variance * registration.pose.scale**2 + registration.variance(points, moved)
            points = moved
        return np.sqrt(variance)

    def unmatched(self, moved: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
        """The probability that the reference has no tissue at each moved point."""
        covered = [self.tissue.covers(moved[:, :2] + uncertainty[:, None] * direction) for direction in _DIRECTIONS]
        return np.asarray(1 - np.mean(covered, axis=0))

    def table(self) -> pd.DataFrame:
        """Each slide's pose in the frame of the reference, and how well it agrees with the slide that it lies on."""
        rows = []
        for name in self.names:
            chain = self.chain(name)
            pose = Pose(np.eye(2), np.zeros(2))
            for registration in chain:
                step = registration.pose
                pose = Pose(pose.matrix @ step.matrix, pose.shift @ step.matrix + step.shift)
            rows.append(
                {
                    "aligned_to": chain[0].onto if chain else name,
                    "mirrored": pose.mirrored,
                    "degrees": pose.degrees + 0.0,
                    "scale": pose.scale,
                    "shift_x": pose.shift[0],
                    "shift_y": pose.shift[1],
                    "warped": any(registration.pose.warp is not None for registration in chain),
                    "correlation": chain[0].correlation if chain else np.nan,
                    "tied_poses": len(chain[0].ties) if chain else 0,
                }
            )
        return pd.DataFrame(rows, index=pd.Index(self.names, dtype=object))

    def _check_frame(self, points: np.ndarray, slide: str) -> None:
        low, high = self.bounds[self.names.index(slide)]
        margin = _MAX_MARGIN * (high - low)
        is_outside = ((points < low - margin) | (points > high + margin)).any(axis=1)
        if 2 * is_outside.sum() > len(points):
            warn(
                f"{is_outside.sum():,} of {len(points):,} points lie far outside the slide {slide!r}. "
                "Give them in the frame and the units that its spots had in the fit."
            )
