"""How wide the window of `nodes.py` must be, and how many nodes each of its rules needs, to reach the box's `tol`.

A Gauss rule converges geometrically, at a rate that the integrand's nearest singularity sets (`convergence_rate`). So
each count is about digits/rate, where *digits* means −ln of the relative accuracy that is needed. The rate is taken at
its worst over the box's range of energies and over the headroom of L and the masses. The prefactors and the small
additions to these counts are empirical, and the tests of `tol` check them.

Rounding is estimated here too. Where floats would miss `tol`, the nodes are made and summed in extended precision.

All momenta are in units of 2π/L.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from jaxff._finite_volume.design import Design
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.kinematics import largest_box_momentum, momentum_squared
from jaxff._geometry.quadrature import Rule, convergence_rate, gauss, gauss_for_weight
from jaxff._runtime.devices import bucket
from jaxff._runtime.process import warn

MAX_DIGITS = 80.0  # More would be lost to rounding, even in extended precision.
MAX_DOPPLER = 16.0  # the largest γ(1 + β) of a frame that is served
MAX_NODES = 600  # of any rule in one dimension

_CLEARANCE = 0.5  # The window is 1 out to this many lattice units beyond the furthest pole.
_LOW_DEGREE = 4  # Up to this degree, floats reach the `_USUAL_TOL` in all but very fast frames.
_USUAL_TOL = 1e-8
_FINEST_TOL = 1e-12  # The steps that stay in floats do no better, so no extended precision is spent on less.
_FAST = 2.0  # A frame is fast if its γ at e_min is beyond this.
_TAIL_NODES = 48  # of the Gauss rule that integrates the Kaiser kernel
FINE_NODES = 96  # of the rule from which that of the shells is derived
_ARC_HEIGHTS = 0.85 ** np.arange(16)  # the heights that are tried, as shares of the greatest
_COSINES = np.array([[-1.0], [-0.7], [0.0], [0.7], [1.0]])  # the directions, to d, in which poles are looked for


class Window(NamedTuple):
    """H(|k|): 1 up to `inner`, then falling to 0 at `outer` as the integral of the Kaiser kernel I₀(β√(1−z²)).

    By Poisson's formula, a sum minus its integral is the summand's Fourier transform at distances of L and beyond. The
    kernel is spread over a width 2β/L, for which its transform is down by about e^(−β) from L on. So β is the number of
    digits to which what the window cuts away has no difference between sum and integral. That L is the shortest side.
    """

    inner: float
    beta: float
    side: float  # the shortest side in units of L

    @property
    def middle(self) -> float:
        return self.inner + self.beta / (2 * np.pi * self.side)

    @property
    def outer(self) -> float:
        return self.inner + self.beta / (np.pi * self.side)

    def tail(self, k: np.ndarray) -> np.ndarray:
        """|H − θ(middle − k)|: the share of the kernel's area beyond z = |k − middle|/(outer − middle)."""
        z = np.minimum(np.abs(k - self.middle) * 2 * np.pi * self.side / self.beta, 1.0)
        start = np.append(z, 0.0)[:, None]  # The last row, from z = 0, gives half of the whole area.
        x, weights = gauss(_TAIL_NODES, 0.0, 1.0)
        root = np.sqrt(1 - np.minimum(start + (1 - start) * x, 1.0) ** 2)
        kernel = i0e(self.beta * root) * np.exp(self.beta * (root - 1))  # I₀(β·root) e^(−β)
        area = (1 - start[:, 0]) * (kernel @ weights)
        return area[:-1] / (2 * area[-1])

    def __call__(self, k: np.ndarray) -> np.ndarray:
        return np.where(k < self.middle, 1 - self.tail(k), self.tail(k))

    def shells(self, n: int) -> Rule:
        """Radii and weights for ∫dk [H − θ(middle − k)] f(k): on either side, the n-point Gauss rule of that weight."""
        fine_offsets, fine_weights = gauss(FINE_NODES, 0.0, self.outer - self.middle)
        offsets, weights = gauss_for_weight(fine_offsets, fine_weights * self.tail(self.middle + fine_offsets), n)
        # H − θ is odd about the middle, and negative below it.
        return np.r_[self.middle - offsets, self.middle + offsets], np.r_[-weights, weights]


class Resolution(NamedTuple):
    """The window, and the sizes of the rules of the integral."""

    window: Window
    shells: int  # the number of radii on either side of the window's middle
    height: float  # of the arc η = η₀ sin t + i·height·cos t
    arc: int  # the number of nodes on the arc
    sphere_degree: int  # The rule on the sphere is exact for polynomials up to this degree.
    is_extended: bool  # whether the nodes are made and summed in extended precision
    allows_near_nodes: bool  # whether the nodes with poles in the range may be summed apart, in floats


def checked_count(what: str, n: float) -> int:
    """Round an estimated number of nodes up to a standard size, or refuse it if it is too large."""
    if not n <= MAX_NODES:
        raise ValueError(
            f"these kinematics need {n:.0f} {what}, past the limit of {MAX_NODES}: "
            "move the Box's e_min further above |m1 − m2|, or use a smaller d or a looser tol"
        )
    return bucket(n)


def wanted_digits(design: Design) -> float:
    """−ln `tol`, and more for heavy particles: their sums are of order L/m, but `tol` may refer to 1/m²."""
    lighter_mass = min(design.m1, design.m2) * design.L * design.shortest_side / (2 * np.pi)
    return math.log(max(1.0, lighter_mass) / design.tol)


def doppler(design: Design, frame: LatticeFrame) -> float:
    """The largest Doppler factor γ(1 + β) = (E + |P|)/E* of a frame, which it has at the lowest energy."""
    _, _, energies = design.corners()
    e = energies.min()
    p = frame.p_norm
    return (math.hypot(e, p) + p) / e


class _Corners(NamedTuple):
    """The extremes that the tables have to serve, in every frame, as flat arrays."""

    m1: np.ndarray
    m2: np.ndarray
    e: np.ndarray  # E*
    p: np.ndarray  # the modulus of the total momentum
    side: float  # the shortest side in units of L

    @classmethod
    def of(cls, designs: Sequence[Design], frames: tuple[LatticeFrame, ...]) -> "_Corners":
        """The corners of one design for each of the frames."""
        m1, m2, e = np.concatenate([design.corners() for design in designs], axis=1)
        return cls(
            m1, m2, e, np.repeat([frame.p_norm for frame in frames], len(e) // len(frames)), designs[0].shortest_side
        )

    @property
    def e_box(self) -> np.ndarray:
        """E, in the frame of the box."""
        return np.hypot(self.e, self.p)

    @property
    def a(self) -> np.ndarray:
        """The constant in the denominator A = a − 2P·k."""
        return self.e**2 + self.m2**2 - self.m1**2

    @property
    def q2(self) -> np.ndarray:
        return momentum_squared(self.e, self.m1, self.m2)

    @property
    def lightest(self) -> float:
        return float(min(self.m1.min(), self.m2.min()))

    @property
    def scale(self) -> float:
        """The scale of the momenta in the result: the lightest mass, or one lattice unit if that is less."""
        return min(self.lightest, 1 / self.side)


class _Integrand(NamedTuple):
    """What the resolution needs to know of the function that is summed."""

    rank: int  # the number of factors k^μ
    harmonics: int  # the power of k* in the harmonics
    order: int  # the total power of the denominators

    @property
    def degree(self) -> int:
        return self.rank + self.harmonics

    def base_digits(self, design: Design) -> float:
        """The digits that are wanted of the result, with a margin that grows for poles beyond the second order."""
        return 1.5 + wanted_digits(design) + 0.7 * max(0, self.order - 2)


def _checked_boost(design: Design, frames: tuple[LatticeFrame, ...]) -> float:
    """The largest Doppler factor of the frames, if it is within the limit."""
    boost = max(doppler(design, frame) for frame in frames)
    if boost > MAX_DOPPLER:
        raise ValueError(
            f"{max(frames, key=lambda frame: frame.p_norm)} at e_min = {design.e_min:g} is a boost of γ(1 + β) = "
            f"{boost:.3g}, past the limit of {MAX_DOPPLER:g}: use a smaller d, or raise the Box's e_min"
        )
    return boost


def _window_digits(design: Design, corners: _Corners, inner: float, boost: float, integrand: _Integrand) -> float:
    """The digits β that the window and the rules need.

    Terms at the cutoff outweigh the result by powers of the cutoff, and the rules must be that much better. The cutoff
    in turn grows with the digits, so this is iterated.
    """
    # Below threshold, the high waves of the result are exponentially small, and need a margin. A boost brings some of
    # its own, through the power of `boost` below.
    is_at_rest = not corners.p.any()
    margin = 2.0 if is_at_rest and integrand.degree > 2 else 0
    if integrand.degree > _LOW_DEGREE:
        margin += 0.6 * integrand.degree + (2 if integrand.order == 1 else 0)
    base = integrand.base_digits(design) + margin
    digits = base
    for _ in range(3):
        cutoff = inner + 0.75 * digits / (np.pi * corners.side)  # three quarters of the way through the window's fall
        of_rank = integrand.rank * math.log(math.hypot(cutoff, corners.m2.max()) / corners.lightest)
        of_single_pole = max(0, 2 - integrand.order) * math.log(cutoff / corners.scale)
        of_harmonics = integrand.harmonics * math.log(cutoff * math.sqrt(boost) / corners.scale)
        digits = min(MAX_DIGITS, base + (of_rank + of_single_pole) + of_harmonics)
    return digits


def _moved_out(window: Window, corners: _Corners, digits: float) -> Window:
    """Move the window outwards until what it cuts away is smooth across the boost too.

    At a momentum k_z along d, the integrand has poles at the transverse momentum iκ, with κ² = k*_z² − q*². A boost
    brings them close to the real axis far out in the forward direction. By Poisson's formula they leave e^(−2πκ) times
    the share 1 − H that is cut away there.
    """
    centre = corners.p * corners.a / (2 * corners.e**2)  # the k_z of an on-shell particle 2 that has k*_z = 0
    while True:
        k_z = np.linspace(window.inner, 2 * window.outer, 48)[:, None]
        k_z_star = (k_z - centre) * corners.e / corners.e_box
        kappa2 = (k_z_star**2 - corners.q2).min(axis=1)
        radius_at_pole = np.sqrt(np.maximum(k_z[:, 0] ** 2 - kappa2, 0.0))
        error = (1 - window(radius_at_pole)) * np.exp(-2 * np.pi * window.side * np.sqrt(np.maximum(kappa2, 0.0)))
        if np.all(error <= math.exp(-digits)):
            return window
        window = window._replace(inner=window.inner + 0.03 * window.outer)


def _sphere_degree(corners: _Corners, k: np.ndarray, omega: np.ndarray, weight: np.ndarray, digits: float) -> float:
    """The degree that the rule on the sphere needs at radii `k`, which count with this relative `weight`."""
    # A vanishes at cos θ = (2Eω − a)/2Pk. The tiny numbers keep that finite at rest and at k = 0.
    cosine_at_pole = (2 * corners.e_box * omega - corners.a) / (2 * np.maximum(corners.p, 1e-30) * (k + 1e-30))
    return float(np.max((digits + np.log(weight + 1e-300)) / convergence_rate(cosine_at_pole)))


class _Arc(NamedTuple):
    """An arc that could be taken, with what it would need."""

    height: float
    nodes: float
    sphere_degree: float


def _arcs(corners: _Corners, window: Window, integrand: _Integrand) -> Iterator[_Arc]:
    """Ever lower arcs, for as long as they enclose every pole. A low one passes close to them, a high one is long."""
    # Along the direction cos θ, A = a − 2 m2 W cosh(η − y), with W² = E² − P² cos² θ and tanh y = P cos θ/E. So the
    # poles lie at η = y ± arcosh(a/2m2W), and again a period 2πi higher.
    p_along = corners.p * _COSINES
    half_gap = np.arccosh(corners.a / (2 * corners.m2 * np.sqrt(corners.e_box**2 - p_along**2)) + 0j)
    enclosed = np.arctanh(p_along / corners.e_box) + np.stack([half_gap, -half_gap.conj()])
    poles = np.concatenate([enclosed, 2j * np.pi + enclosed.conj()])
    eta0 = np.arcsinh(window.middle / corners.m2)
    t = np.linspace(0, np.pi / 2, 17)[:, None]

    # Heavy particles have a small η₀, and an arc that is much higher than wide would need many nodes.
    greatest_height = min(np.pi, 6 * eta0.max())
    for height in greatest_height * _ARC_HEIGHTS:
        if np.any((enclosed.real / eta0) ** 2 + (enclosed.imag / height) ** 2 >= 1):
            return

        # η₀ sin t + i·height·cos t = η is a quadratic equation for e^(it). The pole that is nearest in t sets the rate.
        root = np.sqrt(poles**2 + (height**2 - eta0**2))
        t_at_poles = -1j * np.log(1j * (height + eta0) / np.concatenate([poles + root, poles - root]))
        rate = convergence_rate(t_at_poles * 2 / np.pi).min()
        for_poles = (window.beta + 2 * integrand.order) / (5 * rate)
        for_numerator = 0.12 * (integrand.degree + 2) * max(height, eta0.max())  # k² k^α goes as e^((degree + 2) η).

        eta = eta0 * np.sin(t) + 1j * height * np.cos(t)
        k = corners.m2 * np.sinh(eta)
        omega = corners.m2 * np.cosh(eta)
        sphere_degree = _sphere_degree(corners, k, omega, np.abs(k / window.middle) ** 2, window.beta)
        yield _Arc(float(height), for_poles + 1 + for_numerator, sphere_degree)


def _rounding_of_sums(corners: _Corners, cutoff: float, boost: float, integrand: _Integrand) -> float:
    """About the relative error that floats leave, as the sum and the integral cancel to powers of the cutoff.

    The powers are fitted to the errors of G in a hundred random boxes, which scatter around this by a factor of five.
    """
    lightest = corners.lightest
    of_harmonics = (cutoff * corners.side) ** (0.9 * integrand.harmonics + max(0, 2 - integrand.order))
    of_rank = (math.hypot(cutoff, lightest) / lightest) ** (0.6 * integrand.rank)
    of_masses = (lightest / float(corners.m2.min())) ** 0.7 * max(1.0, lightest * corners.side) ** 0.25
    return 1e-15 * of_harmonics * of_rank * of_masses * boost**3.5


def _rounding_of_near_nodes(corners: _Corners, furthest_pole: float, integrand: _Integrand) -> float:
    """About the relative error near threshold, if the nodes with poles in the range are summed apart from the others.

    Each of the two parts is then a float of the size that the integrand has at the furthest pole.
    """
    of_rank = (math.hypot(furthest_pole, corners.lightest) / corners.lightest) ** integrand.rank
    return 3e-17 * (furthest_pole * corners.side) ** integrand.harmonics * of_rank


def _warn_of_rounding(design: Design, frames: tuple[LatticeFrame, ...], harmonics: int) -> None:
    """Warn if the boosts cost so many digits that `tol` is out of reach.

    The moments are floats in the frame of the box. In a harmonic of the boosted k*, they cancel by one Doppler factor
    for each power of k*.
    """
    error = 4e-15 * math.prod(doppler(design, frame) ** (harmonics / len(frames)) for frame in frames)
    if error > max(design.tol, _FINEST_TOL):
        warn(
            f"the boost at e_min = {design.e_min:g} is beyond γ = {_FAST:g}, where rounding leaves the highest waves a "
            f"relative error of about {error:.0e}: raise the Box's e_min, use a smaller d, or lower lmax"
        )


def resolve(
    design: Design,
    frames: tuple[LatticeFrame, ...],
    rank: int,
    harmonics: int,
    order: int,
    initial: Design | None = None,
) -> Resolution:
    """The resolution for a numerator with `rank` factors k^μ and `harmonics` powers of k*, over poles of total `order`.

    G has two frames, and F and Z have one. If particle 1 changes its mass, `initial` is the design of the second frame.
    """
    corners = _Corners.of([design] * len(frames) if initial is None else [design, initial], frames)
    boost = _checked_boost(design, frames)
    integrand = _Integrand(rank, harmonics, order)
    degree = integrand.degree
    high_degree = max(0, degree - _LOW_DEGREE)

    # The window.
    q = np.sqrt(np.maximum(corners.q2, 0.0))
    inner = largest_box_momentum(q, corners.m2, corners.e, corners.p) + _CLEARANCE / corners.side
    digits = _window_digits(design, corners, inner, boost, integrand)
    # Fewer digits serve in the forward direction: k* is small there.
    forward_digits = min(digits, integrand.base_digits(design) + 8 + high_degree)
    window = _moved_out(Window(inner, digits, corners.side), corners, forward_digits)

    # The shells.
    shells = bucket(0.22 * digits + 0.25 * degree + 1)
    radii = window.shells(shells)[0][:, None]
    weights = window.tail(radii[:, 0])[:, None] * (radii / window.middle) ** degree
    degree_on_shells = _sphere_degree(corners, radii, np.hypot(radii, corners.m2), weights, digits)

    # The arc. It shares one rule on the sphere with the shells, so take the arc with the fewest nodes in all.
    arcs = [
        arc._replace(sphere_degree=0.85 * max(arc.sphere_degree, degree_on_shells) + degree + 1)
        for arc in _arcs(corners, window, integrand)
    ]
    if not arcs:
        raise ValueError(f"e_min = {design.e_min:g} is too close to |m1 − m2| for this frame: raise the Box's e_min")
    best = min(arcs, key=lambda arc: (arc.nodes + shells) * arc.sphere_degree ** len(frames))
    arc_nodes = checked_count("radial nodes", best.nodes + high_degree)
    sphere_degree = checked_count("angular nodes", best.sphere_degree)

    # The precision.
    is_fast = max(frame.p_norm for frame in frames) > math.sqrt(_FAST**2 - 1) * design.e_min * design.L / (2 * np.pi)
    if is_fast:
        _warn_of_rounding(design, frames, harmonics)
    error = _rounding_of_sums(corners, window.middle, boost, integrand)
    floats_serve = degree <= _LOW_DEGREE and design.tol >= _USUAL_TOL and (not is_fast or error < design.tol)
    # The margins cover the scatter of the estimate, and at high degree also what a table's derivatives add.
    margin = 30 if high_degree else 10
    is_extended = not floats_serve and bool(margin * error > max(design.tol, _FINEST_TOL))
    allows_near_nodes = not is_extended or _rounding_of_near_nodes(corners, inner, integrand) < max(design.tol, 1e-11)
    return Resolution(window, shells, best.height, arc_nodes, sphere_degree, is_extended, allows_near_nodes)


def feynman_nodes(design: Design, final: LatticeFrame, initial: LatticeFrame, degree: int) -> int:
    """Half the number of Gauss nodes that the singular part of G needs.

    Its integrand has poles where P_x = x P_f + (1 − x) P_i is lightlike, which is outside 0 ≤ x ≤ 1.
    """
    _, _, e = design.corners()
    energies = np.linspace(e.min(), e.max(), 9)
    e_f, e_i = np.meshgrid(energies, energies)
    p_f, p_i = final.p, initial.p
    product = np.sqrt((e_f**2 + p_f @ p_f) * (e_i**2 + p_i @ p_i)) - p_f @ p_i  # P_f·P_i

    # With x counted from the end of lower s, the nearer pole has x/(1 − x) = −ratio.
    ratio = np.minimum(e_f, e_i) ** 2 / (product + np.sqrt(np.abs(product**2 - (e_f * e_i) ** 2)))
    distance = float(np.min(ratio / np.maximum(1 - ratio, 1e-3)))

    # The rule is in the variable τ of `loops/_singular.py`, with 2x − 1 ≈ e^(u(τ − 1)) near the end. The worst case is
    # close to the triangle singularity, where the path is long.
    longest_u = 10
    rate = float(convergence_rate(1 + math.log1p(2 * distance) / longest_u))
    digits = 1.5 * degree - math.log(design.tol)
    return checked_count("Feynman nodes", digits / (5.6 * rate) + 1)
