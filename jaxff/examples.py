"""The examples of `jaxff synthetic`, as files."""

from pathlib import Path

from jaxff._examples import EXAMPLES, data_file
from jaxff.fitting import add_noise
from jaxff.io import save_samples
from jaxff.io._atomic import FilePath, replacing

__all__ = ["summaries", "write"]


def summaries() -> dict[str, str]:
    """What each example holds.

    Returns:
        A dict by name.

    Example::

        >>> jaxff.examples.summaries()["rho"]
        'the levels of a rho'
    """
    return {name: example.summary for name, example in EXAMPLES.items()}


def write(name: str, folder: FilePath, *, samples: int = 200, seed: int = 0) -> Path:
    """Write an example's data, with noise of 0.1 % on energies and 1 % on elements, and an analysis that fits them.

    Args:
        name: One of `summaries()`.
        folder: A new or empty one.
        samples: How many bootstrap samples.
        seed: Of the noise.

    Returns:
        The path of the analysis, whose comments give the true values.

    Example::

        >>> jaxff.examples.write("rho", "demo").name
        'analysis.toml'
    """
    if name not in EXAMPLES:
        raise ValueError(f"name = {name!r} is no example: choose from {', '.join(EXAMPLES)}")
    folder = Path(folder).expanduser()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{folder} exists and is not an empty folder: choose a new one")
    example = EXAMPLES[name]
    tables = {}
    for L in example.sizes:
        tables[data_file(L)] = add_noise(example.exact(L), samples=samples, seed=10 * seed + int(L))

    folder.mkdir(parents=True, exist_ok=True)  # only now, so that a failure leaves nothing behind
    for file_name, table in tables.items():
        save_samples(folder / file_name, table)
    with replacing(folder / "analysis.toml") as file:
        file.write(example.analysis.encode())
    return folder / "analysis.toml"
