"""The 2 + J → 2 elements of one current, where the loops have the numerators of `Multipoles`."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxff._currents.multipoles.lines import Vertex, lines_of, vertex_of
from jaxff._currents.multipoles.scheme import Explicit
from jaxff._currents.multipoles.structures import Structure
from jaxff._currents.multipoles.terms import Multipoles, structures_of
from jaxff._currents.operator import Currents
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import Pair
from jaxff._data.columns import Sample
from jaxff._data.ensemble import Ensemble
from jaxff._finite_volume.box import Box, unpack_all
from jaxff._runtime.programs import program
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff._spectrum.residues import separate_spectra
from jaxff._transitions.loop_terms import sums_in_box, with_numerators
from jaxff._transitions.stages import Integrals, Kinematic, with_multipoles
from jaxff.fitting._batches import Devices
from jaxff.fitting._terms.two_to_two import Ends, Loops, TwoToTwo


@pytree(has_leaves=False)
@dataclass(frozen=True)
class WithMultipoles(TwoToTwo):
    has_seagull: bool = False

    def check(self, ensemble: Ensemble, x: np.ndarray) -> None:
        for tower, request in self.states.requests(unpack_all(ensemble.box)[0]).items():
            if len(separate_spectra(request, self.states.outline)) > 1:
                raise ValueError(
                    f"{tower} has levels of channels that do not mix, which may coincide: head each state with the "
                    f"name or number of its channel, as in 0:{tower}/0"
                )
        super().check(ensemble, x)

    def _between(self, box: Box, currents: Currents, ends: Ends, devices: Devices) -> Loops:
        return sums_in_box(box, Scattering(box.channels, self.states.outline), currents, *ends, devices)

    def in_box(self, ensemble: Ensemble, samples: Sample, devices: Devices) -> Array:
        """The whole loop term; shape (samples, transitions, 4 or nothing, n, n)."""
        sums = self._loops(ensemble, samples, devices)
        assert isinstance(sums, list)
        return with_numerators(
            Scattering(ensemble.central_box.channels, self.states.outline),
            self.currents(ensemble._rows[0]),
            self.pairs(samples),
            _vertices(self, samples),
            sums,
            seagull=self.has_seagull,
            is_g_alone=not self.on_shell,
        )

    def fixed(self, sample: Sample, in_box: Integrals | Array) -> Kinematic:
        assert not isinstance(in_box, Integrals)

        def structures(smooth: Explicit, _: Scattering, currents: Currents) -> tuple[tuple[Structure, ...], bool]:
            if not isinstance(smooth, Multipoles):
                return (), False
            return tuple(structure for _, structure in structures_of(smooth, currents)), smooth.conserved

        given = self._outline(sample), len(self.labels[0].component), self.pairs(sample), in_box
        return with_multipoles(self.listed, *given, *self._of_ansatz(sample, structures))


@program("the current's vertex", work="little")
def _vertices(group: WithMultipoles, samples: Sample) -> list[Vertex]:
    """Of each diagram, with each sample's masses and form factors; leading axes (samples, transitions)."""

    def one(sample: Sample, pair: Pair) -> list[Vertex]:
        channels = group.states.columns.particles(sample).channels
        lines = lines_of(Scattering(channels, group.states.outline), group.currents(sample.columns))
        return [vertex_of(channels, line, pair) for line in lines]

    return jax.vmap(jax.vmap(one, (None, 0)))(samples, group.pairs(samples))
