"""Output folders of Space Ranger, Xenium, MERSCOPE and CosMx."""

import gzip
import io
import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData

from scgenot._keys import storable_name
from scgenot._messages import examples, logger, warn
from scgenot._text import open_text
from scgenot.io.cellranger import read_10x_folder
from scgenot.io.containers import read_container
from scgenot.io.spatial.cells import add_cell_table, read_cell_table, read_text_counts
from scgenot.io.spatial.files import SampleFile, find_companion, find_files, sample_of
from scgenot.io.spatial.platforms import COSMX, MERSCOPE, SPACE_RANGER, XENIUM, Platform

# The bins of Visium HD that are read unless the path names others.
_DEFAULT_BINS = "square_008um"
# A table's header lies within this many characters of its start.
_HEAD_CHARACTERS = 10_000


@dataclass(frozen=True, kw_only=True)
class SlideOutput:
    """One sample's files."""

    platform: Platform
    counts: SampleFile
    is_only_sample: bool
    #: Whether the user gave the counts themselves, and not the folder around them.
    counts_were_named: bool

    def companion(self, standard_name: str) -> Path | None:
        """Another file of this sample, if it is there."""
        return find_companion(self.counts, standard_name, is_only_sample=self.is_only_sample)


def find_slide_output(path: Path) -> SlideOutput | None:
    """The slide that `path` is the folder or the counts of. None if it is no instrument's output."""
    path = path.absolute()
    for platform in _possible_platforms(path.parent):
        for standard_name in platform.counts:
            sample = sample_of(path, standard_name)
            if sample is not None and _is_written_by(platform, path):
                is_only_sample = len(_find_counts(path.parent, platform)) == 1
                counts = SampleFile(path, sample)
                output = SlideOutput(
                    platform=platform, counts=counts, is_only_sample=is_only_sample, counts_were_named=True
                )
                if platform is not MERSCOPE or _has_merscope_positions(output):
                    return output
    return _find_in_folder(_innermost_folder(path)) if path.is_dir() else None


def _has_merscope_positions(output: SlideOutput) -> bool:
    """People call any matrix cell_by_gene.csv, so only the table beside it shows that this one is MERSCOPE's."""
    path = output.companion(MERSCOPE.cells)
    if path is None or ".parquet" in path.suffixes:
        return False
    with open_text(path, sniff_start_only=True) as stream:
        return MERSCOPE.position_columns[0] in stream.read(_HEAD_CHARACTERS).lower()


def _is_written_by(platform: Platform, counts_path: Path) -> bool:
    """Whether the counts are in a format of this instrument. A user's own file may happen to have such a name."""
    is_text = bool({".csv", ".tsv"} & set(counts_path.suffixes))
    if platform in (MERSCOPE, COSMX):
        return is_text
    if counts_path.is_dir():
        return any(counts_path.glob("*.mtx*")) or any(counts_path.glob("*.tsv*"))
    return bool({".h5", ".mtx"} & set(counts_path.suffixes))


def _possible_platforms(folder: Path) -> list[Platform]:
    """Space Ranger names its counts as Cell Ranger does, so only its other files tell the two apart."""
    has_spatial_files = (folder / "spatial").is_dir() or find_files(folder, SPACE_RANGER.cells)
    if has_spatial_files:
        return [XENIUM, MERSCOPE, COSMX, SPACE_RANGER]
    return [XENIUM, MERSCOPE, COSMX]


def _innermost_folder(folder: Path) -> Path:
    """The folder with the counts: this one, its ``outs``, or one size of Visium HD's bins."""
    for name in ("outs", "binned_outputs"):
        if (folder / name).is_dir():
            folder = folder / name
    sizes = sorted(path.name for path in folder.glob("square_*um") if path.is_dir())
    if not sizes:
        return folder
    size = _DEFAULT_BINS if _DEFAULT_BINS in sizes else sizes[-1]
    logger.info("Of the bins %s, %s is read. For other bins, give their folder in %s.", examples(sizes), size, folder)
    return folder / size


def _find_counts(folder: Path, platform: Platform) -> list[SampleFile]:
    """The preferred counts of each sample."""
    by_sample: dict[str, SampleFile] = {}
    for standard_name in platform.counts:
        for file in find_files(folder, standard_name):
            if _is_written_by(platform, file.path):
                by_sample.setdefault(file.sample, file)
    return list(by_sample.values())


def _find_in_folder(folder: Path) -> SlideOutput | None:
    for platform in _possible_platforms(folder):
        samples = _find_counts(folder, platform)
        if len(samples) > 1:
            names = examples(sample.path.name for sample in samples)
            raise ValueError(f"{folder.name} holds the counts of several samples: {names}. Give one of these files.")
        if samples:
            return SlideOutput(platform=platform, counts=samples[0], is_only_sample=True, counts_were_named=False)
    _refuse_positions_without_counts(folder)
    return None


def _refuse_positions_without_counts(folder: Path) -> None:
    # A plain 10x folder may have a table of metadata with any name.
    if any(folder.glob("*matrix.mtx*")):
        return
    for platform in (SPACE_RANGER, MERSCOPE, COSMX, XENIUM):
        tables = find_files(folder / "spatial", platform.cells) + find_files(folder, platform.cells)
        if tables:
            raise ValueError(
                f"{folder.name} holds {tables[0].path.name}, as the output of {platform.name} does, but no counts: "
                f"{platform.counts[0]} is missing. Give the whole output folder, with its archives unpacked."
            )


def read_slide_output(output: SlideOutput, text: dict[str, Any]) -> AnnData:
    """Read a slide's counts, positions and images. `text` holds the options of its text tables."""
    platform = output.platform
    cells_path = output.companion(platform.cells)
    if cells_path is None:
        missing = (
            f"{output.counts.path.name} has no positions: {platform.cells_example}, which {platform.name} writes, "
            f"is missing for it in {output.counts.path.parent}."
        )
        if not output.counts_were_named:
            raise ValueError(f"{missing} Copy it there; or, for the counts alone, give their file.")
        warn(f"{missing} Only the counts are read.")
        return _read_counts(output, text)

    table = read_cell_table(cells_path, platform, text)
    adata = _read_counts(output, text)
    add_cell_table(adata, table, platform, cells_path)
    if platform is SPACE_RANGER:
        adata.uns["spatial"] = {_library_name(output): _read_library(output)}
        _warn_of_spots_off_tissue(adata, output.counts.path)
    return adata


def _read_counts(output: SlideOutput, text: dict[str, Any]) -> AnnData:
    path = output.counts.path
    if path.is_dir():
        return read_10x_folder(path)
    if ".mtx" in path.suffixes:
        return read_10x_folder(path.parent)
    if path.suffix.lower() != ".h5":
        return read_text_counts(path, output.platform, text)
    try:
        return read_container(path, backed=False)
    except (OSError, KeyError, EOFError) as error:
        raise ValueError(f"{path.name} is cut short, damaged or of another format ({error}). Copy it again.") from None


def _library_name(output: SlideOutput) -> str:
    """The sample's name, or else that of the nearest folder that Space Ranger did not name."""
    names = [output.counts.sample, *(folder.name for folder in output.counts.path.resolve().parents)]
    for name in names:
        if name not in ("", "outs", "binned_outputs") and not name.startswith("square_"):
            return storable_name(name)
    return "slide"


def _read_library(output: SlideOutput) -> dict[str, Any]:
    """The scale factors and images, as scanpy and squidpy look for them."""
    images = {}
    for resolution in ("hires", "lowres"):
        path = output.companion(f"tissue_{resolution}_image")
        if path is not None:
            images[resolution] = _read_image(path)

    path = output.companion("scalefactors_json")
    if path is None:
        warn(f"{output.counts.path.name} has no scalefactors_json.json, so its spots cannot be drawn on the image.")
        return {"images": images}
    return {"images": images, "scalefactors": _read_scale_factors(path)}


def _read_scale_factors(path: Path) -> dict[str, float]:
    with open_text(path) as stream:
        content = stream.read()
    try:
        factors = json.loads(content)
        numbers = {name: float(value) for name, value in factors.items() if value is not None}
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{path.name} is cut short or damaged ({error}). Copy it again.") from None
    if not np.isfinite(list(numbers.values())).all():
        raise ValueError(f"{path.name} is damaged: it holds NaN or infinite factors. Copy it again.")
    return numbers


def _read_image(path: Path) -> np.ndarray:
    """Red, green and blue as bytes. As floats, an image of Visium HD would take over 400 MB."""
    from PIL import Image

    content = path.read_bytes()
    try:
        if path.suffix == ".gz":
            content = gzip.decompress(content)
        with Image.open(io.BytesIO(content)) as image:
            return np.array(image.convert("RGB"))
    except (OSError, EOFError, SyntaxError, zlib.error) as error:
        raise ValueError(f"{path.name} is cut short or damaged ({error}). Copy it again, or remove it.") from None


def _warn_of_spots_off_tissue(adata: AnnData, counts_path: Path) -> None:
    if "in_tissue" not in adata.obs:
        return
    n_outside = int((adata.obs["in_tissue"] == 0).sum())
    if n_outside > 0:
        warn(
            f"{n_outside:,} of the {adata.n_obs:,} spots of {counts_path.name} lie off the tissue. Before a fit, "
            "keep the others: adata = adata[adata.obs['in_tissue'] == 1].copy()"
        )
