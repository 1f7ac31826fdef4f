"""The named form factors of a pole of j ≤ 3/2, in the scheme of multipoles.

They are read from the numbers of its matrix element in the Breit frame, with P_f along +z. With e the pole's energy,
τ = Q²/4e² and ν = 2e, times √(1 + τ) for j = 1, let

    t(m) = ⟨m|J⁰|m⟩/ν,      x(m) = 2e ⟨m + 1|J^x|m⟩/(νQ)

    j      charge               magnetic                   quadrupole              octupole
    0      t(0)
    1/2    t(½)                 x(−½)
    1      [t(0) + 2 t(1)]/3    √2 x(0)                    [t(0) − t(1)]/2τ
    3/2    [t(½) + t(3/2)]/2    3 [√3 x(½) + x(−½)]/5      3 [t(½) − t(3/2)]/4τ    [1.5 x(−½) − √3 x(½)]/2τ

These divide by powers of Q. So near Q² = 0 the values, and the slopes at 0, come from a polynomial in Q² instead.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxff._currents.multipoles.lines import parities
from jaxff._currents.multipoles.scheme import Sides, amputated_parts
from jaxff._currents.multipoles.terms import Multipole, Multipoles, allowed_terms
from jaxff._currents.named.form_factors import ByName
from jaxff._currents.on_shell import OnShellInputs, between_legs
from jaxff._currents.one_body import ScalarCurrent, VectorCurrent
from jaxff._currents.operator import Currents
from jaxff._currents.scattering import Legs
from jaxff._currents.transition import Pair
from jaxff._form_factors.elements import OnPole, clearance
from jaxff._form_factors.terms import Dependence, value_and_slope
from jaxff._geometry.kinematics import four_vector
from jaxff._geometry.spin import projections
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Wave
from jaxff._scattering.index import wave_index
from jaxff._scattering.poles import Pole

_VECTOR = ("charge", "magnetic", "quadrupole", "octupole")
# The kind and the J of the one multipole that each form factor or moment depends on.
TERMS = {
    "scalar": ("T", 0),
    "axial": ("G", 1),
    "G_S": ("T", 0),
    "G_A": ("G", 1),
    "charge": ("C", 0),
    "r2": ("C", 0),
    "magnetic": ("M", 1),
    "quadrupole": ("E", 2),
    "octupole": ("M", 3),
}
LITERATURE = {"scalar": "G_S", "axial": "G_A"}  # for j = ½, the usual form factor that stands beside each of these
TWINS = LITERATURE | {usual: ours for ours, usual in LITERATURE.items()}

# The polynomial goes through eight Chebyshev nodes between Q² = 0 and its *reach*.
_NODES = (1 + np.cos(np.pi * (np.arange(8) + 0.5) / 8)) / 2  # in units of the reach
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))  # from the values there to the coefficients
_REACH = 1 / 16  # of the way to the nearest singularity
_NEAR = 0.02  # The polynomial is used for |Q²| below this fraction of the reach.


def names_of(form: OnShellInputs, j: float) -> tuple[str, ...]:
    """The names of the form factors of a pole of spin j.

    There are none for a mixture of vector and axial, or for a current that leads to another channel.
    """
    currents = form.currents
    is_diagonal = all(line.final.channel == line.initial.channel for line in currents.transitions)
    if j > 1.5 or not is_diagonal or not isinstance(form.smooth, Multipoles):
        return ()
    if currents.all_are(ScalarCurrent):
        return ("scalar", "G_S") if j == 0.5 else ("scalar",)
    if not currents.all_are(VectorCurrent) or len(parities(currents)) > 1:
        return ()
    if 1 in parities(currents):
        return _VECTOR[: round(2 * j) + 1]
    if j == 0:
        return ()
    return ("axial", "G_A") if j == 0.5 else ("axial",)


def multipole_of(name: str, wave: Wave) -> Multipole:
    """The multipole within one wave that sets the moment of this name."""
    return Multipole(*TERMS[name], wave, wave)


def _from_elements(names: tuple[str, ...], j: float, element: Array, s: Array, Q2: Array) -> ByName:
    """The form factors of these names, from the elements (points, components, m′, m). Each m runs from −j to j."""
    diagonal = xp.diagonal(element[:, 0], axis1=1, axis2=2).T  # ⟨m|J⁰|m⟩, of shape (m, points)
    e = xp.sqrt(s)
    tau = Q2 / (4 * s)
    # For j = ½, ⟨J⟩ = G_S ū′u and ⟨J^x⟩ = G_A ū′γ^x γ5 u. In this frame both bilinears are 2e √(1 + τ), times 1 or σ^x.
    # For any other j, `names` lacks G_S and G_A, and `zip` drops them.
    if "scalar" in names:
        scalar = diagonal.mean(axis=0)
        g_s = scalar / (2 * e * xp.sqrt(1 + tau))
        return dict(zip(names, (scalar, g_s), strict=False))

    nu = 2 * e * (xp.sqrt(1 + tau) if j == 1 else 1 + 0 * tau)
    raising = xp.diagonal(element[:, 1], offset=-1, axis1=1, axis2=2).T / nu[None]  # ⟨m + 1|J^x|m⟩/ν
    if "axial" in names:
        # "axial" is the multiple of the spin's J^x/j that is nearest to these elements, by least squares.
        m = projections(j)[:-1]
        spin = np.sqrt((j - m) * (j + m + 1)) / (2 * j)
        axial = xp.tensordot(spin / (spin @ spin), raising, 1)
        g_a = axial / xp.sqrt(1 + tau)
        return dict(zip(names, (axial, g_a), strict=False))

    # The entry n of t and x is that of m = n − j.
    t = diagonal / nu[None]
    x = raising * (2 * e / xp.sqrt(Q2 + 0j))[None]
    if j < 1:
        values = [t[-1], *x]
    elif j == 1:
        charge = (t[1] + 2 * t[2]) / 3
        magnetic = 2**0.5 * x[1]
        quadrupole = (t[1] - t[2]) / (2 * tau)
        values = [charge, magnetic, quadrupole]
    else:
        magnetic = 3 * (3**0.5 * x[2] + x[1]) / 5
        charge = (t[2] + t[3]) / 2
        quadrupole = 3 * (t[2] - t[3]) / (4 * tau)
        octupole = (1.5 * x[1] - 3**0.5 * x[2]) / (2 * tau)
        values = [charge, magnetic, quadrupole, octupole]
    return dict(zip(names, values, strict=True))


def _in_breit_frame(s: Array, Q2: Array) -> Pair:
    """The momenta for s_f = s_i = s and a list of Q²: (√(s + Q²/4), 0, 0, ±Q/2)."""
    momentum = xp.sqrt(Q2 + 0j)[:, None] * np.array([[0.0, 0.0, 0.5]])
    energy = xp.sqrt(s + Q2 / 4)
    return Pair(four_vector(energy, momentum), four_vector(energy, -momentum), s + 0 * Q2, s + 0 * Q2, Q2)


def with_slopes(
    form: OnShellInputs, at: OnPole, Q2: Array, amputated_at: Callable[[Pair], Mapping[Sides, Array]] | None = None
) -> tuple[ByName, ByName]:
    """The form factors at a list of Q², and their derivatives at 0. `amputated_at` stands in for the form's A + 𝒢."""
    scattering, currents, smooth = form
    assert isinstance(smooth, Multipoles)
    reach = _REACH * clearance(form, at)
    is_near = xp.abs(Q2) < _NEAR * reach
    # The nodes come first. A Q² that the polynomial will serve is replaced by a harmless one.
    points = xp.concatenate([reach * _NODES, xp.where(is_near, reach, Q2)])

    pairs = _in_breit_frame(at.s, points)
    amputated: Mapping[Sides, Array]
    if amputated_at is None:
        amputated = amputated_parts(scattering, currents, smooth, pairs, [at.signs] * 2, (at.channels, at.channels))
    else:
        amputated = amputated_at(pairs)
    index = wave_index(scattering.amplitude.partial_waves)
    legs = Legs(*(leg[None] for leg in at.legs_in(index)))
    elements = between_legs(legs, amputated, legs, 1)  # These parts have one axis of components, whatever the rank.
    j = at.waves[0].j

    values = {}
    slopes = {}
    for name, at_points in _from_elements(names_of(form, j), j, elements, at.s, points).items():
        series = _TO_POWERS @ at_points[: len(_NODES)]
        from_series = xp.polyval(series[::-1], xp.where(is_near, Q2, 0.0) / reach)
        values[name] = xp.where(is_near, from_series, at_points[len(_NODES) :])
        slopes[name] = series[1] / reach
    return values, slopes


class FromBreitFrame:
    """The `FormFactorMethod` of the `MultipoleScheme`."""

    def has_names(self, form: OnShellInputs, pole: Pole) -> bool:
        return bool(names_of(form, pole.waves[0].j if pole.waves else pole.l))

    def values(self, form: OnShellInputs, at: OnPole, l: int, Q2: Array) -> ByName:
        flat, _ = with_slopes(form, at, Q2.reshape(-1))
        return {name: value.reshape(Q2.shape) for name, value in flat.items()}

    def with_slopes(
        self, form: OnShellInputs, at: OnPole, l: int, Q2: np.ndarray, is_quick: bool
    ) -> tuple[ByName, ByName]:
        return with_slopes(form, at, Q2)

    def may_be_quick(self, form: OnShellInputs, pole: Pole, Q2: np.ndarray) -> bool:
        return False  # The singular part of the triangle has only one rule.

    def dependences(self, form: OnShellInputs, pole: Pole, moments: Mapping[str, Wave]) -> Iterator[Dependence]:
        """Each named form factor projects on one multipole. The others cancel against their reverse."""
        scattering, currents, smooth = form
        assert isinstance(smooth, Multipoles)
        s = np.array(complex(pole.e) ** 2)
        allowed = allowed_terms(scattering, currents, smooth.conserved)
        within_pole = [term for term in allowed if term.final in pole.waves and term.initial in pole.waves]
        set_by_moments = [multipole_of(name, wave) for name, wave in moments.items()]

        for name in names_of(form, pole.waves[0].j):
            kind, J = TERMS[name]
            if kind in "CE" and not smooth.conserved:
                kind = "T"  # A current that is not conserved has T0 and T2 in place of C0 and E2.
            for term in within_pole:
                if (term.kind, term.J) != (kind, J):
                    continue
                # A term brings its reverse with it, so the ansatz may have it under either name.
                both_ways = {term, Multipole(kind, J, term.initial, term.final)}
                at_zero = [value_and_slope(smooth.coefficients.get(way, 0.0), s) for way in both_ways]
                yield Dependence(
                    term=term.name,
                    form_factor=name,
                    reaches_value=kind != "C",  # The Ward identity fixes the charge at Q² = 0.
                    reaches_slope=True,
                    has_value=any(value != 0 for value, _ in at_zero) or term in set_by_moments,
                    has_slope=any(slope != 0 for _, slope in at_zero),
                )

    def default_rest(self, currents: Currents) -> Multipoles:
        return Multipoles(conserved=currents.rank > 0 and 1 in parities(currents))
