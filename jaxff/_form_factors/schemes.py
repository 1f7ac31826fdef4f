"""What each scheme of A has to do for the named form factors of a pole."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from jaxff._currents.multipoles.terms import Multipoles
from jaxff._currents.named.form_factors import ByName
from jaxff._currents.named.smooth import Smooth
from jaxff._currents.on_shell import OnShellInputs
from jaxff._currents.operator import Currents
from jaxff._currents.schemes import MultipoleScheme, Scheme
from jaxff._form_factors.elements import OnPole
from jaxff._form_factors.multipoles import FromBreitFrame
from jaxff._form_factors.named import FromSymbols
from jaxff._form_factors.terms import Dependence
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Wave
from jaxff._scattering.poles import Pole


class FormFactorMethod(Protocol):
    """A way to find named form factors. Each method takes an on-shell form of the scheme that it serves."""

    def has_names(self, form: OnShellInputs, pole: Pole) -> bool:
        """Whether this pole and current have named form factors at all."""

    def values(self, form: OnShellInputs, at: OnPole, l: int, Q2: Array) -> ByName:
        """The form factors of a pole in the wave l, each shaped as Q2."""

    def with_slopes(
        self, form: OnShellInputs, at: OnPole, l: int, Q2: np.ndarray, is_quick: bool
    ) -> tuple[ByName, ByName]:
        """The form factors at a list of Q² that begins with 0, and their derivatives at 0."""

    def may_be_quick(self, form: OnShellInputs, pole: Pole, Q2: np.ndarray) -> bool:
        """Whether `is_quick` is likely to serve this concrete pole."""

    def dependences(self, form: OnShellInputs, pole: Pole, moments: Mapping[str, Wave]) -> Iterator[Dependence]:
        """How the form factors of a concrete pole depend on the terms of A.

        `moments` has the names of those that a `Moments` sets, each with its wave. Their terms count as present.
        """

    def default_rest(self, currents: Currents) -> Smooth | Multipoles:
        """The A that `Moments` add to by default. It has no coefficients, and is conserved if the current can be."""


def form_factors_in(scheme: Scheme) -> FormFactorMethod:
    return FromBreitFrame() if isinstance(scheme, MultipoleScheme) else FromSymbols()
