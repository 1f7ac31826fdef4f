"""The flags that say what the columns of matrix elements hold. They stand for three keys of an [[ensemble]] table."""

import argparse

from jaxff._cli.reading import pairs

_CONVENTION = ("current", "norm", "gamma5", "momentum_sign", "tensor_sign", "axial", "sites")
ELEMENTS = (*_CONVENTION, "renormalisation", "combination")


def add_elements(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the matrix elements").add_argument
    add("--current", type=str.lower, choices=("minkowski", "euclidean"), help="whether the indices are 0-3 or 1-4")
    add("--norm", type=str.lower, choices=("unit", "volume", "relativistic"), help="of the states: 1, L^3 or 2E L^3")
    add("--gamma5", type=int, choices=(1, -1), help="1 for gamma_4 gamma_1 gamma_2 gamma_3, and -1 for the other sign")
    add("--momentum-sign", type=int, choices=(1, -1), help="-1 if all momenta are the opposite of their labels")
    add("--tensor-sign", type=int, choices=(1, -1), help="-1 if a current of rank two has T_44 = -T^00")
    add("--axial", metavar="LETTERS", help="those of the currents that hold a gamma5, such as AP")
    add("--sites", type=int, metavar="N", help="of one side, if the current is per site and volumes count sites")
    add(
        "--renormalisation",
        action="append",
        metavar="CURRENT=Z",
        help="a number or a column, for a letter or a component such as J0 or Js; may be repeated",
    )
    add(
        "--combination",
        action="append",
        nargs=3,
        metavar=("COLUMN", "ELEMENT", "WEIGHT"),
        help="one term of the sum that this column holds; repeat it for each term",
    )


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def element_keys(options: argparse.Namespace) -> dict[str, object]:
    """The keys that the flags stand for. One that no flag has set is None."""
    convention = {key: getattr(options, key) for key in _CONVENTION if getattr(options, key) is not None}
    factors = pairs(options.renormalisation, "--renormalisation", "CURRENT=Z") or {}
    combinations: dict[str, dict[str, float | str]] = {}
    for column, element, weight in options.combination or ():
        if element in combinations.setdefault(column, {}):
            raise ValueError(f"--combination {column} has {element} twice: give it once, with the sum of its weights")
        combinations[column][element] = _number_or_name(weight)
    return {
        "convention": convention or None,
        "renormalisation": {key: _number_or_name(z) for key, z in factors.items()} or None,
        "combinations": combinations or None,
    }
