"""The public names, parameters and flags of the installed jaxff. As a script, it prints them as JSON."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re

MODULES = ("", ".decomposition", ".examples", ".fitting", ".groups", ".io", ".loops", ".plot")
COMMANDS = "map levels elements inspect phase-shifts fit check-conventions compare forecast synthetic check".split()


def parameters(function):
    """Each parameter as name, `name=` if it has a default, with `*` in front if it cannot be given by position."""
    listed = inspect.signature(function).parameters.values()
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in listed
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def accepts_all_calls(old, new):
    """Whether every call that suited the `old` parameters suits the `new` ones."""
    positions = [[p.rstrip("=") for p in listed if p[0] != "*"] for listed in (old, new)]
    required = [{p.lstrip("*") for p in listed if p[-1] != "="} for listed in (old, new)]
    names = [{p.strip("*=") for p in listed} for listed in (old, new)]
    return positions[0] == positions[1][: len(positions[0])] and required[1] <= required[0] and names[0] <= names[1]


def members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for name in [*fields, *dir(cls)]:
        if not name.startswith(("_", "tree_")) and not hasattr(tuple, name):
            member = getattr(cls, name, None)
            yield name, parameters(member) if inspect.isfunction(member) or inspect.ismethod(member) else None


def flags(command):
    from jaxff._cli import main

    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[\w-]+)", text.getvalue(), re.MULTILINE)))


def interface():
    names = {}
    for suffix in MODULES:
        module = importlib.import_module(f"jaxff{suffix}")
        for name in module.__all__:
            item, path = getattr(module, name), f"jaxff{suffix}.{name}"
            names[path] = parameters(item) if callable(item) else None
            if inspect.isclass(item):
                names |= {f"{path}.{member}": listed for member, listed in members(item)}
    return {"names": names, "flags": {command: flags(command) for command in COMMANDS}}


if __name__ == "__main__":
    print(re.sub(r"\n {3}|\n {2}(?=\])", "", json.dumps(interface(), indent=1, sort_keys=True)))
