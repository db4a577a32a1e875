"""The names of everything that is written into an AnnData."""

from dataclasses import dataclass

#: Every column of ``.obs`` that may follow ``key_added`` and an underscore.
COLUMNS = (
    "uncertainty",
    "cos_var",
    "growth",
    "growth_rate",
    "novelty",
    "label",
    "confidence",
    "empty",
    "foscttm",
    "ct_error",
    "macrostate",
    "composition_cluster",
    "fate_entropy",
    "proliferation",
    "apoptosis",
    "responder",
    "unmatched",
    "position_uncertainty",
)
#: The same for ``.obsm``.
TABLES = ("probabilities", "lower", "upper", "fates")

# HDF5 or anndata gives these names a meaning of their own.
_RESERVED_NAMES = (".", "..", "_index")


@dataclass(frozen=True)
class Keys:
    """The names in ``.obs`` and ``.obsm`` of the results under one ``key_added``."""

    key: str = "genot"

    def __post_init__(self) -> None:
        if not isinstance(self.key, str) or self.key.strip(" .") == "" or "/" in self.key:
            raise ValueError(f"key_added must be a name without a slash, which write_h5ad refuses, not {self.key!r}.")

    @property
    def coordinates(self) -> str:
        """The key of the conditional means in ``.obsm``."""
        return f"X_{self.key}"

    @property
    def start(self) -> str:
        """The key of the cells' own coordinates in ``.obsm``, in a time course or a screen."""
        return f"X_{self.key}_start"

    @property
    def positions(self) -> str:
        """The key of the aligned positions in ``.obsm``."""
        return f"spatial_{self.key}"

    def __getitem__(self, slot: str) -> str:
        assert slot in COLUMNS + TABLES, slot
        return f"{self.key}_{slot}"


def storable_name(name: str) -> str:
    """A label as the name of a column or a key. HDF5 takes a slash for a folder, so it becomes a division slash."""
    if name in _RESERVED_NAMES:
        return name + " "
    return name.replace("/", "\u2215")
