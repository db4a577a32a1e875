"""The two sides of a translation, from two AnnData objects or from one MuData."""

from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

from anndata import AnnData

from scgenot._messages import examples, not_found
from scgenot.pp.cells import require_cells, writable
from scgenot.pp.matrix import Matrix
from scgenot.pp.modality import detect, parts


@runtime_checkable
class MuData(Protocol):
    """A MuData, known without importing that library."""

    mod: Mapping[str, AnnData]


def modality(cells: AnnData | MuData, name: str | None) -> AnnData:
    """The modality `name` of a MuData; anything else as it is."""
    if not isinstance(cells, MuData):
        return cells
    if name is None or name not in cells.mod:
        raise not_found("The modality", name, "the MuData", cells.mod)
    return cells.mod[name]


def two_sides(
    source: AnnData | MuData, target: AnnData | Sequence[str] | None
) -> tuple[AnnData, AnnData, list[str | None]]:
    """The source, the target, and their names if they come from a MuData."""
    if not isinstance(source, MuData):
        both = target is None and len(parts(require_cells(source, "source").var)) > 1
        return writable(source, "source"), writable(source if both else target, "target"), [None, None]
    if target is None:
        is_rna = {name: detect(Matrix.choose(cells, label=name)) == "genes" for name, cells in source.mod.items()}
        target = sorted(is_rna, key=is_rna.__getitem__) if sorted(is_rna.values()) == [False, True] else None
    if not isinstance(target, tuple | list) or len(target) != 2:
        raise ValueError(
            f"Say which two of the modalities {examples(source.mod)} to translate, as in (mdata, ('atac', 'rna'))."
        )
    return (
        writable(modality(source, target[0]), "source"),
        writable(modality(source, target[1]), "target"),
        list(target),
    )
