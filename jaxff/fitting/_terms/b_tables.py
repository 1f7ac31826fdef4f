"""The range in which a fit looks for an ensemble's levels, and the tables of B over it for every sample."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxff._data.ensemble import Ensemble, sampled_leaves
from jaxff._data.labels import Tower
from jaxff._finite_volume.box import unpack_all
from jaxff._finite_volume.design import SPARE_SQUARES, Volume
from jaxff._geometry.kinematics import shifted_energy
from jaxff._runtime.devices import room_for
from jaxff._spectrum.interpolation import Interpolated, for_range, has_converged, interpolate
from jaxff._spectrum.tables import Tables

_BEYOND = 1.5  # how far the search reaches past the data, in (q*L/2π)²


def search_range(ensemble: Ensemble) -> tuple[float, float]:
    """Where the model's levels are looked for. It follows from the data, so that a fit ignores the box's range."""
    channels = ensemble.central_box.channels
    unit = 2 * np.pi / ensemble.sizes[0]
    lightest_channel = min(channels, key=lambda channel: float(channel.threshold))
    m1 = float(lightest_channel.m1)
    m2 = float(lightest_channel.m2)
    light = min(m1, m2)

    def moved(e: float, squares: float) -> float:
        """The energy at which (q*L/2π)² is larger by `squares` than at e."""
        return shifted_energy(e, squares * unit**2, m1, m2)

    lowest = min([ensemble.energies.min(), *ensemble.pinned.values()])
    highest = max([ensemble.energies.max(), *ensemble.pinned.values()])
    bottom = np.abs(np.diff(ensemble.mass_samples, axis=2)).max()  # |m1 − m2|, where the formalism ends

    # A bound state does not follow the box's momenta, so it is given more room, as far as that is cheap.
    for_bound_states = min(0.1 * light, lowest - moved(lowest, -SPARE_SQUARES))
    room_below = max(lowest - moved(lowest, -_BEYOND), for_bound_states)
    # In a small box, _BEYOND is a long way in energy. So the room is bounded, and keeps well clear of `bottom`.
    room_below = min(room_below, light / 2, (lowest - bottom) / 2)
    room_above = min(moved(highest, _BEYOND) - highest, light)
    room_above = max(room_above, 0.1 * room_below)
    return float(lowest - room_below), float(highest + room_above)


def irreps_of(ensemble: Ensemble) -> list[Tower]:
    """The towers that the ensemble's levels lie in. Those that a rotation relates count once."""
    return sorted({level.tower for level in map(ensemble._shape.same_level, ensemble.levels)})


def tabulated_volume(ensemble: Ensemble) -> tuple[Volume, int]:
    """The volume that the tables over the `search_range` are built for, and the length of their Chebyshev series."""
    volume, _ = unpack_all(ensemble.box)
    low, high = search_range(ensemble)
    return for_range(volume, low, high, ensemble.mass_samples)


def tabulate(ensemble: Ensemble, tables: Sequence[Tables], terms: int, slots: int) -> Interpolated:
    """Interpolate B for each irrep of `tables`, in each sample's box, and keep its first `slots` rows and columns.

    The result is on the host, with leading axes (boxes, irreps). If the box does not vary, there is only one.
    """
    boxes = sampled_leaves(ensemble, len(ensemble.sizes) if ensemble.box_varies else 1)
    low, high = map(np.array, search_range(ensemble))
    poles = sum(len(channel.free.keys) for channel in tables[0].by_channel.values())
    entries = len(boxes[0].L) * len(tables) * len(tables[0].slots.l) ** 2 * (poles + terms)
    remedy = "take a narrower window of levels, fewer waves, or fewer samples"
    room_for(f"the table of B for {len(boxes[0].L)} boxes", entries, remedy)

    of_irreps = [interpolate(irrep_tables, boxes, low, high, terms) for irrep_tables in tables]
    b = jax.tree.map(lambda *fields: np.stack(fields, axis=1), *of_irreps)
    if not has_converged(b, ensemble.box.tol):
        raise ValueError(
            f"B cannot be tabulated accurately from E* = {low:.6g} to {high:.6g} in this box: "
            "take a narrower window of levels, or fewer high waves"
        )
    used = np.s_[:, :, :slots, :slots]
    return replace(b, residues=b.residues[used], coefficients=b.coefficients[used]).without_unseen_poles()
