"""What every reader takes (`Options`) and gives (`Contents`), and the limits on sizes.

A damaged file can claim any size. So a reader checks each size that a file states before it allocates anything.
"""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jaxff._data.labels import standard_name
from jaxff._runtime.devices import host_memory
from jaxff.io._atomic import FilePath

MAX_COLUMNS = 10_000
MAX_MEANS = 2000  # their covariance is diagonalised
MAX_VALUE = 1e150  # The square of a number that is much larger would overflow in a covariance.
_LEVEL_OVER_ERROR = 5  # No energy is so many times lower than another sample or an earlier level, but its error is.
SHARE_OF_MEMORY = 16  # neither a file nor its numbers may fill more than this fraction of the memory


class Options(NamedTuple):
    """The keywords of `read_samples`."""

    resampling: str | None = None
    first_row_central: bool | None = None
    columns: Mapping[str, str] | None = None
    names: Sequence[str] | None = None
    decimal: str | None = None
    channel: str | None = None
    quantity: str = "ecm"
    pattern: str | None = None
    field: int | None = None
    means: bool = False
    correlation: FilePath | None = None
    bins: bool = False
    bin_size: int | None = None
    seed: int = 0
    label: str | None = None
    value: str | None = None
    error: str | None = None
    where: Mapping[str, str | float] | None = None
    sample: str | None = None
    n_bins: int | None = None
    lower: str | None = None
    upper: str | None = None
    confidence: float | None = None
    irreps: str | None = None

    @property
    def says_listing(self) -> bool:
        """Whether some option only makes sense for a table with a quantity in each row."""
        options = self.label, self.value, self.error, self.where, self.sample, self.lower, self.upper
        return any(option is not None for option in options)

    @property
    def says_means(self) -> bool:
        return self.means or self.correlation is not None

    @property
    def says_bins(self) -> bool:
        return self.bins or self.bin_size is not None

    @property
    def asked(self) -> set[str]:
        """The file's names that `columns` asks for, in lower case."""
        return {old.strip().lower() for old in self.columns or {}}

    def renaming(self, path: FilePath, present: Collection[str]) -> dict[str, str]:
        """The new name of each column that is kept, by its name in the file.

        An exact name wins over one in another letter case, and that over another spelling of the same level.
        """
        if self.columns is None:
            return {name: name for name in present}
        renaming = {}
        for old, new in self.columns.items():
            wanted = old.strip()
            if wanted in present:
                matches = {wanted}
            else:
                matches = {name for name in present if name.lower() == wanted.lower()}
            matches = matches or {
                name for name in present if "/" in name and standard_name(name) == standard_name(wanted)
            }
            if len(matches) != 1:
                reason = f"; it has {' and '.join(map(repr, sorted(matches)))}: give one exactly" if matches else ""
                raise ValueError(f"{path} has no column {old!r}{reason}")
            renaming[matches.pop()] = new
        if len(set(renaming.values())) < len(self.columns):
            raise ValueError(f"columns = {dict(self.columns)} gives two columns one name, or one column two")
        return renaming


class Contents(NamedTuple):
    """What a file holds and says of itself, under its own names."""

    format: str  # in words, for the user
    columns: dict[str, np.ndarray]  # each of shape (rows,), or (1,) for a mean
    kind: Literal["samples", "bins", "means"] | None = None  # None for rows of which the file does not say
    resampling: str | None = None
    first_row_central: bool | None = None
    covariance: np.ndarray | None = None  # of n means, shape (n, n); or only their errors, shape (n,)
    method: str = ""  # how the covariance was made, if it is worth saying
    remarks: str = ""  # a table's title and comments
    ignored: tuple[str, ...] = ()  # what the file has besides, which `inspect` lists
    provenance: Mapping[str, str] = {}  # what it states of its configurations and resampling; joined files must agree
    bins: int | None = None  # how many independent bins its samples were made from
    is_hadspec: bool = False  # whether the format is the Hadron Spectrum Collaboration's, whose irreps differ from ours


class SeveralGroups(ValueError):
    """A file holds several sets of data, of which `channel` has to pick one."""

    def __init__(self, message: str, groups: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.groups = groups


def choose_group(path: FilePath, groups: Collection[str], channel: str | None) -> str:
    """The group that `channel` names. It may be left out if the file has only one."""
    if channel is None and len(groups) == 1:
        return next(iter(groups))
    if channel is None or channel not in groups:
        raise SeveralGroups(f"{path}: channel = {channel!r}: choose from {', '.join(sorted(groups))}", sorted(groups))
    return channel


def look_like_errors(values: np.ndarray, energies: np.ndarray) -> bool:
    """Whether all values are so much smaller than the energies beside them that they must be their errors."""
    return bool(np.all((values >= 0) & (values < energies / _LEVEL_OVER_ERROR)))


def damaged(path: FilePath, reason: object) -> ValueError:
    return ValueError(f"{path} is damaged or cut short ({reason})")


def most_bytes() -> int:
    return host_memory() // SHARE_OF_MEMORY


def check_bytes(path: FilePath, size: int) -> None:
    if size > most_bytes():
        raise ValueError(
            f"{path} holds or claims {size / 2**30:.3g} GiB, past the limit of 1/{SHARE_OF_MEMORY} of the memory "
            f"({most_bytes() / 2**30:.3g} GiB): it is damaged, or needs to be split"
        )


def check_count(path: FilePath, count: int, limit: int, what: str = "columns") -> None:
    if count > limit:
        raise ValueError(f"{path} has {count} {what}, past the limit of {limit}: keep those that you need")


def read_bytes(path: FilePath) -> bytes:
    path = Path(path).expanduser()
    check_bytes(path, path.stat().st_size)
    with path.open("rb") as file:
        # A pipe or a device states no size, and may never end.
        data = file.read() if path.is_file() else file.read(most_bytes() + 1)
    check_bytes(path, len(data))
    return data
