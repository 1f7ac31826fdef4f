"""A pickle names the module of each class in it. These are the names under which earlier versions wrote theirs."""

import importlib
import sys

_MOVED = {
    "jaxff.fitting._comparison": "jaxff.fitting._results.comparison",
    "jaxff.fitting._form_factor_tables": "jaxff.fitting._results.form_factor_tables",
    "jaxff.fitting._phase_shifts": "jaxff.fitting._tools.phase_shifts",
    "jaxff.fitting._phases": "jaxff.fitting._tools.phases",
    "jaxff.fitting._pole_errors": "jaxff.fitting._results.pole_errors",
    "jaxff.fitting._report": "jaxff.fitting._results.report",
    "jaxff.fitting._result": "jaxff.fitting._results.result",
}


def keep_old_pickles_loading() -> None:
    """`pickle` imports the package of a module first, and then finds the old name among the loaded modules."""
    for old, new in _MOVED.items():
        sys.modules[old] = importlib.import_module(new)
