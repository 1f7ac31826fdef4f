"""The keys of an [[ensemble]] that say what its columns of matrix elements hold.

    convention = { current = "euclidean", norm = "relativistic" }      the arguments of `Convention`

    [ensemble.combinations.mean]                                       the column "mean" holds this sum
    "001/E/0/0<J4>000/T1u/0/0" = 0.5
    "001/E/0/1<J4>000/T1u/0/1" = [0, 0.5]                              A complex weight is [re, im], or "0.5i".

A combination that also has the key `jp` is written in helicity rows. It may have the other arguments of
`helicity_weights` too. They differ from the headings in that they have no slash.
"""

import cmath

from jaxff._data.element_convention import Convention
from jaxff._data.helicity import helicity_weights
from jaxff._data.shape import Shape
from jaxff.io._toml.shape_keys import shape_of
from jaxff.io._toml.tables import FLAG, LIST, NUMBER, TABLE, TEXT, WHOLE, TomlTable, checked_table, number

_CONVENTION = {
    **dict.fromkeys(("current", "norm"), TEXT),
    **dict.fromkeys(("gamma5", "momentum_sign", "tensor_sign"), WHOLE),
    "axial": LIST + TEXT,
    "sites": WHOLE + FLAG,
}
_HELICITY = {"jp": TEXT + LIST, **dict.fromkeys(("final", "initial"), NUMBER + TEXT + TABLE), "rotations": TABLE}


def convention_of(table: TomlTable) -> Convention:
    """An ensemble's convention. `sites = true` takes the ensemble's own L, and so can be shared by all ensembles."""
    arguments = checked_table("convention", table.get("convention", {}), _CONVENTION)
    if arguments.get("sites") is True:
        if not float(table.get("L", 0.5)).is_integer():
            raise ValueError("sites = true takes the number of sites from the key L: give that, or give sites a number")
        arguments["sites"] = int(table["L"])
    elif arguments.get("sites") is False:
        del arguments["sites"]
    return Convention(**arguments)


def _complex(written: object, what: str) -> complex:
    """A weight, from a number, from [re, im] or { re = …, im = … }, or from text such as "0.5-0.5i"."""
    if isinstance(written, dict):
        parts = checked_table(what, written, {"re": NUMBER, "im": NUMBER})
        written = [parts.get("re", 0), parts.get("im", 0)]
    if isinstance(written, list) and len(written) == 2:
        return complex(number(written[0], what), number(written[1], what))
    try:
        value = complex(str(written).replace(" ", "").lower().replace("i", "j"))
    except ValueError:
        value = cmath.nan
    if not cmath.isfinite(value):
        raise ValueError(f'{what} is {written!r}: give a finite number, or a complex one as [re, im] or as "0.5-0.5i"')
    return value if value.imag else value.real


def _combination(name: str, written: TomlTable, shape: Shape) -> dict[str, complex]:
    where = f"the combination {name!r}"
    weights = {key: _complex(x, f"the weight of {key} in {where}") for key, x in written.items() if "/" in key}
    others = {key: value for key, value in written.items() if "/" not in key}
    if not others:
        return weights
    arguments = checked_table(f"{where}, beside the headings of its elements,", others, _HELICITY, ("jp",))
    for side in ("final", "initial"):
        if isinstance(amplitudes := arguments.get(side), dict):
            arguments[side] = {key: _complex(x, f"{side}.{key} in {where}") for key, x in amplitudes.items()}
    try:
        return helicity_weights(weights, **arguments, eta=shape.eta, twists=dict(shape.twists))
    except ValueError as error:
        raise ValueError(f"in {where}, {error}") from None


def combinations_of(table: TomlTable) -> dict[str, dict[str, complex]] | None:
    """An ensemble's combinations in jaxff's rows, or None if it has none."""
    shape = shape_of(table)
    return {name: _combination(name, terms, shape) for name, terms in table.get("combinations", {}).items()} or None
