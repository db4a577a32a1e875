"""Finding the files of one sample, whose standard names may have a prefix or a suffix, as they do at GEO."""

import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

# Where one file is there in several formats, the earlier is read. A folder has no extension.
_EXTENSIONS = (".h5", ".parquet", ".csv", ".tsv", ".json", ".png", ".mtx", "")


@dataclass(frozen=True)
class SampleFile:
    """A file, and what its name has besides the standard name."""

    path: Path
    sample: str


def find_files(folder: Path, standard_name: str) -> list[SampleFile]:
    """For each sample in a folder, the file whose name holds the pattern `standard_name`."""
    if not folder.is_dir():
        return []
    by_sample: dict[str, SampleFile] = {}
    for path in sorted(folder.iterdir(), key=_preference):
        sample = sample_of(path, standard_name)
        if sample is not None:
            by_sample.setdefault(sample, SampleFile(path, sample))
    return list(by_sample.values())


def sample_of(path: Path, standard_name: str) -> str | None:
    """What a file's name has besides the pattern `standard_name`, or None if it is not such a file."""
    extension = _extension(path)
    # macOS leaves a hidden twin of each file on shared drives.
    if path.name.startswith(".") or extension not in _EXTENSIONS or not path.exists():
        return None
    stem = path.name[: len(path.name.removesuffix(".gz")) - len(extension)]
    rest, n_matches = re.subn(standard_name, "", stem, count=1, flags=re.IGNORECASE)
    return rest.strip("_-. ") if n_matches else None


def find_companion(counts: SampleFile, standard_name: str, *, is_only_sample: bool) -> Path | None:
    """The file of the same sample as the `counts`, beside them or in ``spatial/``.

    All Visium slides have the same barcodes, so another sample's positions would seem to fit. A file that names no
    sample is therefore taken only if the folder holds no other sample.
    """
    folder = counts.path.parent
    files = find_files(folder / "spatial", standard_name) + find_files(folder, standard_name)
    accepted = [counts.sample, ""] if is_only_sample else [counts.sample]
    for sample in accepted:
        for file in files:
            if file.sample == sample:
                return file.path
    return None


def _extension(path: Path) -> str:
    if path.is_dir():
        return ""
    return Path(path.name.removesuffix(".gz")).suffix.lower() or path.name


def _preference(path: Path) -> tuple[int, str]:
    extension = _extension(path)
    is_unreadable = extension == ".parquet" and find_spec("pyarrow") is None
    if is_unreadable or extension not in _EXTENSIONS:
        return len(_EXTENSIONS), path.name
    return _EXTENSIONS.index(extension), path.name
