"""Several files as one set of data, most often with one level or one irrep in each.

    A40/D0_T1u_p000_0.dat         The name gives the level 000/T1u/0 (see named_files.py).
    A40/D1_A1_p001_0.dat
    A40/m_pi.dat                  This is read only if `columns` asks for m_pi.
    A40/notes.txt                 This is skipped, and listed as ignored.

The files' columns are set side by side, so row n of each must be the same sample or bin. Otherwise the correlations
would be wrong, with no sign of it. So files are refused if they differ in their number of rows, in their kind of rows,
or in anything that they state of their configurations.
"""

import glob
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import looks_like_label
from jaxff._runtime.checks import integer
from jaxff.io._atomic import FilePath
from jaxff.io._readers.contents import MAX_COLUMNS, Contents, Options, check_bytes, check_count
from jaxff.io._readers.formats import read_file
from jaxff.io._readers.means import ends_in_errors
from jaxff.io._readers.named_files import (
    PATTERN,
    FileLabel,
    expression_of,
    has_fractions,
    label_of_file,
    means_of_irrep,
    samples_of_irrep,
)
from jaxff.io._readers.text import read_lines

Paths = FilePath | Sequence[FilePath]


class DataSet(NamedTuple):
    """What one or several files hold together."""

    name: str  # for messages
    contents: Contents
    files: list[Path]
    by_square: Mapping[str, str] = {}  # for each column whose file's name gives only d², a name such as PSQ1/A1/0


# One of the files


def _every_column(path: Path, options: Options) -> Contents:
    """All columns of one file. The options `columns` and `names` are about the whole set, and so are dropped."""
    return read_file(path, options._replace(columns=None, names=None), may_lack_names=True)


def _one_quantity(path: Path, contents: Contents, name: str, options: Options) -> Contents:
    """One column under this name: the one that `field` gives, or else the first that is no count of the rows."""
    headings = list(contents.columns)
    if options.field is not None:
        field = integer("field", options.field, 1, MAX_COLUMNS)
        # In a file without a header the columns are named by their numbers, which count columns of text too.
        candidates = [str(field)] if str(field) in headings else headings[field - 1 : field]
    elif len(headings) == 1:
        candidates = headings
    else:
        candidates = [heading for heading in headings if has_fractions(contents.columns[heading])]
    if contents.kind == "means" or not candidates:
        raise ValueError(f"{path} has no column of samples or bins for {name}: check field, or say --means")
    chosen = candidates[0]
    ignored = tuple(f"column {heading} of each file" for heading in headings if heading != chosen)
    return contents._replace(columns={name: contents.columns[chosen]}, ignored=ignored)


def _shows_errors(path: Path) -> bool:
    """Whether a file's numbers are written as 0.3791(12), so that they can only be means."""
    try:
        return ends_in_errors(read_lines(path))
    except ValueError:  # It is no text, so its own reader takes it or says what is wrong.
        return False


def _read_unlabelled(path: Path, options: Options) -> Contents:
    """A file whose name gives no level: all its columns if it names them, else one quantity named after the file."""
    if options.says_means:
        return read_file(path, options._replace(columns=None))
    contents = _every_column(path, options)
    headings = list(contents.columns)
    is_numbered = headings[:1] == ["1"] and not any(map(looks_like_label, headings))
    is_asked_by_file_name = path.stem.lower() in options.asked - {heading.lower() for heading in headings}
    if is_numbered or is_asked_by_file_name:
        return _one_quantity(path, contents, path.stem, options)
    return contents


def _read_by_label(path: Path, label: FileLabel | None, options: Options) -> Contents | None:
    """A file, with its columns named as its own name says. None if `where` leaves no row of it."""
    if label is None:
        return _read_unlabelled(path, options)
    is_whole_irrep = label.level is None
    if options.says_means or (is_whole_irrep and (options.says_listing or _shows_errors(path))):
        return means_of_irrep(path, read_lines(path), label, options)
    contents = _every_column(path, options)
    if is_whole_irrep:
        return samples_of_irrep(path, contents, label)
    return _one_quantity(path, contents, label.column_name(), options)


def _read_each_by_label(files: list[Path], expression: re.Pattern[str], options: Options) -> dict[Path, Contents]:
    by_file = {}
    for file in files:
        contents = _read_by_label(file, label_of_file(file, expression), options)
        if contents is not None:
            by_file[file] = contents
    return by_file


def _names_by_square(by_file: dict[Path, Contents], expression: re.Pattern[str]) -> dict[str, str]:
    names: dict[str, str] = {}
    for file, contents in by_file.items():
        label = label_of_file(file, expression)
        if label and label.square:
            names |= {name: f"{label.square}/{name.partition('/')[2]}" for name in contents.columns}
    return names


def _read_each_under_names(files: list[Path], names: Sequence[str], options: Options) -> dict[Path, Contents]:
    """One quantity from each file, under the user's name for it. An empty name skips its file."""
    if len(names) != len(files):
        raise ValueError(f"names has {len(names)} entries for {len(files)} files: give one for each")
    return {
        file: _one_quantity(file, _every_column(file, options), name, options)
        for file, name in zip(files, names, strict=True)
        if name
    }


# Joining them


def _check_provenance(path: Path, contents: Contents, stated: dict[str, tuple[str, Path]]) -> None:
    """Refuse a file that contradicts an earlier one. `stated` gathers each fact, with the first file that has it."""
    for fact, value in contents.provenance.items():
        other_value, other_path = stated.setdefault(fact, (value, path))
        if value == other_value:
            continue
        if contents.kind == "means":
            raise ValueError(
                f"{path} has {fact} = {value} and {other_path} has {other_value}, so they are no one ensemble: choose "
                f"one, as in --where {fact}={value} (where=)"
            )
        raise ValueError(
            f"{path} has the {fact} {value} and {other_path} has {other_value}, so their rows do not correspond: "
            "resample them alike, or fit them as separate ensembles"
        )


def _row_count(contents: Contents) -> int:
    return np.size(next(iter(contents.columns.values()), ()))


def _kind_of_rows(contents: Contents) -> tuple[str | None, str | None, bool | None]:
    return contents.kind, contents.resampling, contents.first_row_central


def _joined_columns(name: str, by_file: dict[Path, Contents]) -> dict[str, np.ndarray]:
    """The columns of all files side by side, if their rows correspond."""
    first_path, first = next(iter(by_file.items()))
    # The commonest length is taken as the right one, so that the message blames the odd file and not the others.
    usual_count = Counter(map(_row_count, by_file.values())).most_common(1)[0][0]
    stated: dict[str, tuple[str, Path]] = {}
    columns: dict[str, np.ndarray] = {}
    for path, contents in by_file.items():
        if contents.covariance is not None and contents.covariance.ndim == 2:
            raise ValueError(f"{path} holds correlated means, which cannot be joined with other files: give it alone")
        if _kind_of_rows(contents) != _kind_of_rows(first):
            raise ValueError(f"{path} and {first_path} differ in their kind of rows, so they are no one ensemble")
        _check_provenance(path, contents, stated)
        if _row_count(contents) != usual_count:
            raise ValueError(
                f"{path} has {_row_count(contents)} rows where other files have {usual_count}: "
                "one is cut short, or of another ensemble"
            )
        if twice := [column for column in contents.columns if column in columns]:
            raise ValueError(
                f"{path} holds {twice[0]}, as another file of {name} does: keep one, or narrow the pattern"
            )
        columns |= contents.columns
    return columns


def _joined(name: str, by_file: dict[Path, Contents], skipped: Sequence[str]) -> Contents:
    """The contents of all files as one. A format, a remark or an ignored column that many share is listed once."""
    columns = _joined_columns(name, by_file)
    all_contents = list(by_file.values())
    first = all_contents[0]
    formats = dict.fromkeys(contents.format for contents in all_contents)
    remarks = dict.fromkeys(contents.remarks for contents in all_contents)
    ignored = [*skipped, *(entry for contents in all_contents for entry in contents.ignored)]
    errors = None
    if first.kind == "means":
        errors = np.concatenate([np.ravel(np.asarray(contents.covariance)) for contents in all_contents])
    return first._replace(
        format=f"{len(by_file)} files ({', '.join(formats)})",
        columns=columns,
        covariance=errors,
        remarks="\n".join(remarks),
        ignored=tuple(dict.fromkeys(ignored)),
    )


# Finding them


def _expanded(name: FilePath) -> list[Path]:
    """The paths that a name with wildcards matches. A file whose own name has such a character is taken as it is."""
    path = Path(name).expanduser()
    if path.exists() or not re.search(r"[*?\[]", str(path)):
        return [path]
    matches = sorted(map(Path, glob.glob(str(path))))
    if not matches:
        raise ValueError(f"no file matches {path}")
    return matches


def _files_among(paths: list[Path], expression: re.Pattern[str], options: Options) -> tuple[list[Path], list[str]]:
    """The files to read, and the names of those that are skipped. Only a folder's files can be skipped."""
    files = []
    skipped = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        for file in sorted(path.iterdir()):
            if file.is_file() and (label_of_file(file, expression) or file.stem.lower() in options.asked):
                files.append(file)
            else:
                skipped.append(file.name)
    return files, skipped


def read_any(source: Paths, options: Options, *, may_lack_names: bool = False) -> DataSet:
    """Read a file, a folder, a name with wildcards, or a list of those."""
    listed = [source] if isinstance(source, str | os.PathLike) else list(source)
    paths = [path for entry in listed for path in _expanded(entry)]
    if not paths:
        raise ValueError("the list of files is empty")
    name = str(paths[0]) + (" and others" if len(paths) > 1 else "")
    pattern = options.pattern or PATTERN
    expression = expression_of(pattern)
    is_by_irrep = "level" not in expression.groupindex

    # A single file is read by its content alone, unless its name gives a level or an irrep. Names from the user win
    # over that of a level.
    is_single_file = len(paths) == 1 and not paths[0].is_dir()
    is_named_by_user = (options.names or options.columns) and not is_by_irrep
    if is_single_file and (is_named_by_user or not label_of_file(paths[0], expression)):
        return DataSet(name, read_file(paths[0], options, may_lack_names=may_lack_names), paths)

    files, skipped = _files_among(paths, expression, options)
    if not files:
        raise ValueError(
            f"no file in {name} is named as {pattern}: say how their names give the level, as in "
            "--pattern 'E_{d}_{irrep}_{level}.dat' (pattern=)"
        )
    check_count(name, len(files), MAX_COLUMNS, "files")
    check_bytes(name, sum(file.stat().st_size for file in files))

    # For files of means or of whole irreps, `names` are those of the columns in each. Otherwise they name the files.
    if options.names is None or is_by_irrep or options.says_means:
        by_file = _read_each_by_label(files, expression, options)
        by_square = _names_by_square(by_file, expression)
    else:
        by_file = _read_each_under_names(files, options.names, options)
        by_square = {}
    if not by_file:
        raise ValueError(
            f"no file of {name} has a row with {options.where}" if options.where else "names leaves out every file"
        )
    return DataSet(name, _joined(name, by_file, skipped), list(by_file), by_square)
