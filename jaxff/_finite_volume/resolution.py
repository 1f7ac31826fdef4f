"""How many nodes reach `tol`: estimates from the distance between each rule and the nearest singularity.

All momenta are in units of 2π/L. *Digits* are natural logarithms of the accuracy that one term needs.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from jaxff._finite_volume.design import Design
from jaxff._geometry.kinematics import furthest, momentum_squared
from jaxff._geometry.momenta import Momentum
from jaxff._geometry.quadrature import Rule, convergence_rate, gauss, gauss_for_weight
from jaxff._runtime.batching import bucket
from jaxff._runtime.process import warn

MAX_DIGITS = 48.0  # beyond this, rounding errors outweigh what a wider window gains
MAX_DOPPLER = 16.0
MAX_NODES = 600


class Window(NamedTuple):
    """H(|k|): 1 up to `inner`, then falling to 0 at `outer` as the integral of the Kaiser kernel I₀(β√(1−z²))."""

    inner: float
    beta: float

    @property
    def middle(self) -> float:
        return self.inner + self.beta / (2 * np.pi)

    @property
    def outer(self) -> float:
        return self.inner + self.beta / np.pi

    def tail(self, k: np.ndarray) -> np.ndarray:
        """|H − θ(middle − k)|."""
        start = np.append(np.minimum(np.abs(k - self.middle) * 2 * np.pi / self.beta, 1.0), 0.0)[:, None]
        x, w = gauss(48, 0.0, 1.0)
        root = np.sqrt(1 - np.minimum(start + (1 - start) * x, 1.0) ** 2)
        area = (1 - start[:, 0]) * ((i0e(self.beta * root) * np.exp(self.beta * (root - 1))) @ w)
        return area[:-1] / (2 * area[-1])

    def __call__(self, k: np.ndarray) -> np.ndarray:
        return np.where(k < self.middle, 1 - self.tail(k), self.tail(k))

    def shells(self, n: int) -> Rule:
        """Radial nodes and weights for ∫dk [H − θ(middle − k)] f(k): a Gauss rule of that weight on either side."""
        x, w = gauss(96, 0.0, self.outer - self.middle)
        x, w = gauss_for_weight(x, w * self.tail(self.middle + x), n)
        return np.r_[self.middle - x, self.middle + x], np.r_[-w, w]


class Resolution(NamedTuple):
    window: Window
    shells: int  # radial nodes on either side of the window's middle
    height: float  # of the arc η = η₀ sin t + i·height·cos t
    arc: int  # nodes on it
    degree: int  # of the rule on the sphere


def count(what: str, n: float) -> int:
    if not n <= MAX_NODES:
        raise ValueError(
            f"these kinematics need {n:.0f} {what}, past the limit of {MAX_NODES}: "
            "move the Box's e_min further above |m1 − m2|, or use a smaller d or a looser tol"
        )
    return bucket(n)


def wanted_digits(design: Design) -> float:
    """Those of `tol`, and more for heavy particles: their sums are of order L/m, but `tol` may refer to 1/m²."""
    return math.log(max(1.0, min(design.m1, design.m2) * design.L / (2 * np.pi)) / design.tol)


def doppler(design: Design, d: Momentum) -> float:
    """The largest γ(1 + β) of a frame."""
    e = design.corners()[2].min()
    p = math.hypot(*d)
    return (math.hypot(e, p) + p) / e


def _check_rounding(cutoff: float, m2: float, scale: float, rank: int, harmonics: int, is_triangle: bool) -> None:
    """The prefactors are fitted to measured errors."""
    # The sum and the integral cancel to powers of the cutoff.
    of_cutoff = 3e-19 * (math.hypot(cutoff, m2) / m2) ** rank * (cutoff / scale) ** harmonics
    # In the singular part of G, each k*² is the difference ω*² − m2².
    of_mass = 1e-14 * m2**harmonics * is_triangle
    error = max(of_cutoff, of_mass)
    remedy = "use a smaller d, or raise the Box's e_min" if of_cutoff > of_mass else "as the particles are heavy"
    message = (
        f"with {rank + harmonics} powers of k, rounding leaves a relative error of about {error:.0e} in this box and "
        f"frame: lower rank or lmax, {remedy}"
    )
    if error > 1e-2:
        raise ValueError(message)
    if error > 1e-4:
        warn(message)


class _Corners(NamedTuple):
    """The extremes that the tables have to serve, in every frame, as flat arrays."""

    m1: np.ndarray
    m2: np.ndarray
    e: np.ndarray
    p: np.ndarray  # |d|

    @classmethod
    def of(cls, designs: Sequence[Design], frames: tuple[Momentum, ...]) -> "_Corners":
        m1, m2, e = np.concatenate([design.corners() for design in designs], axis=1)
        return cls(m1, m2, e, np.repeat([math.hypot(*d) for d in frames], len(e) // len(frames)))

    @property
    def time(self) -> np.ndarray:
        return np.hypot(self.e, self.p)

    @property
    def a(self) -> np.ndarray:
        """Of the denominator a − 2P·k."""
        return self.e**2 + self.m2**2 - self.m1**2

    @property
    def q2(self) -> np.ndarray:
        return momentum_squared(self.e, self.m1, self.m2)

    @property
    def light(self) -> float:
        return float(min(self.m1.min(), self.m2.min()))


def _checked_boost(design: Design, frames: tuple[Momentum, ...]) -> float:
    boost = max(doppler(design, d) for d in frames)
    if boost > MAX_DOPPLER:
        raise ValueError(
            f"d = {max(frames, key=lambda d: math.hypot(*d))} at e_min = {design.e_min:g} is a boost of γ(1 + β) = "
            f"{boost:.3g}, past the limit of {MAX_DOPPLER:g}: use a smaller d, or raise the Box's e_min"
        )
    return boost


def _widened(window: Window, at: _Corners, digits: float) -> Window:
    """What the window cuts away must be smooth across the boost too.

    Its poles lie at transverse momentum iκ, and a boost brings them close to the real axis far out in the forward
    direction. By Poisson's formula they leave e^(−2πκ) times what is cut there.
    """
    while True:
        k_z = np.linspace(window.inner, 2 * window.outer, 48)[:, None]
        kappa2 = (((k_z - at.p * at.a / (2 * at.e**2)) * at.e / at.time) ** 2 - at.q2).min(axis=1)
        cut = 1 - window(np.sqrt(np.maximum(k_z[:, 0] ** 2 - kappa2, 0.0)))
        if np.all(cut * np.exp(-2 * np.pi * np.sqrt(np.maximum(kappa2, 0.0))) <= math.exp(-digits)):
            return window
        window = Window(window.inner + 0.03 * window.outer, window.beta)


def _sphere_degree(at: _Corners, k: np.ndarray, omega: np.ndarray, weight: np.ndarray, digits: float) -> float:
    """At momenta k that count with this weight. The integrand has its pole at cos θ = (2Eω − a)/2Pk."""
    rate = convergence_rate((2 * at.time * omega - at.a) / (2 * np.maximum(at.p, 1e-30) * (k + 1e-30)))
    return float(np.max((digits + np.log(weight + 1e-300)) / rate))


class _Arc(NamedTuple):
    height: float
    nodes: float
    sphere: float  # the degree that it needs of the rule on the sphere


def _arcs(at: _Corners, window: Window, degree: int, order: int) -> Iterator[_Arc]:
    """Ever lower arcs, for as long as they enclose every pole. A low one passes close to them, a high one is long."""
    # Along the direction cos θ the poles lie at η = y ± arcosh(a/2m2W), W² = E² − P² cos² θ, and again at 2πi − η.
    along = at.p * np.array([[-1.0], [-0.7], [0.0], [0.7], [1.0]])
    spread = np.arccosh(at.a / (2 * at.m2 * np.sqrt(at.time**2 - along**2)) + 0j)
    poles = np.arctanh(along / at.time) + np.stack([spread, -spread.conj()])
    every = np.concatenate([poles, 2j * np.pi + poles.conj()])
    eta0 = np.arcsinh(window.middle / at.m2)
    t = np.linspace(0, np.pi / 2, 17)[:, None]

    # Heavy particles have a small η₀, and an arc that is much higher than wide would need many nodes.
    for height in min(np.pi, 6 * eta0.max()) * 0.85 ** np.arange(16):
        if np.any((poles.real / eta0) ** 2 + (poles.imag / height) ** 2 >= 1):
            return
        # Solve η₀ sin t + i·height·cos t = η for e^(it). The pole that is nearest in t sets the rate.
        root = np.sqrt(every**2 + (height**2 - eta0**2))
        z = 1j * (height + eta0) / np.concatenate([every + root, every - root])
        rate = convergence_rate(-1j * np.log(z) * 2 / np.pi).min()
        nodes = (window.beta + 2 * order) / (5 * rate) + 1 + 0.12 * (degree + 2) * max(height, eta0.max())
        eta = eta0 * np.sin(t) + 1j * height * np.cos(t)
        k = at.m2 * np.sinh(eta)
        sphere = _sphere_degree(at, k, at.m2 * np.cosh(eta), np.abs(k / window.middle) ** 2, window.beta)
        yield _Arc(float(height), nodes, sphere)


def resolve(
    design: Design, frames: tuple[Momentum, ...], rank: int, harmonics: int, order: int, initial: Design | None = None
) -> Resolution:
    """For a numerator with `rank` Lorentz indices and `harmonics` powers of k*, over poles of total `order`.

    If particle 1 changes its mass, `initial` is the design of the second frame.
    """
    at = _Corners.of([design] * len(frames) if initial is None else [design, initial], frames)
    boost = _checked_boost(design, frames)
    degree = rank + harmonics
    scale = min(at.light, 1.0)  # of the momenta in the result
    inner = furthest(np.sqrt(np.maximum(at.q2, 0.0)), at.m2, at.e, at.p) + 0.5

    # Far nodes outweigh the result by powers of the cutoff, and the rules must be that much better. The cutoff in
    # turn grows with the digits, so this is iterated.
    digits = base = 1.5 + wanted_digits(design) + 0.7 * max(0, order - 2)
    for _ in range(3):
        k = inner + 0.75 * digits / np.pi
        growth = rank * math.log(math.hypot(k, at.m2.max()) / at.light) + max(0, 2 - order) * math.log(k / scale)
        digits = min(MAX_DIGITS, base + growth + harmonics * math.log(k * math.sqrt(boost) / scale))
    forward = min(digits, base + (8 if degree <= 4 else 4))  # k* is small there, and a wider window adds rounding
    window = _widened(Window(inner, digits), at, forward)
    _check_rounding(window.middle, float(at.m2.min()), scale / math.sqrt(boost), rank, harmonics, len(frames) > 1)

    shells = bucket(0.22 * digits + 0.25 * degree + 1)
    k_shell = window.shells(shells)[0][:, None]
    tail = window.tail(k_shell[:, 0])[:, None] * (k_shell / window.middle) ** degree
    on_shells = _sphere_degree(at, k_shell, np.hypot(k_shell, at.m2), tail, digits)

    # The shells and the arc share one rule on the sphere. Take the arc with the fewest nodes in all.
    arcs = [x._replace(sphere=0.85 * max(x.sphere, on_shells) + degree + 1) for x in _arcs(at, window, degree, order)]
    if not arcs:
        raise ValueError(f"e_min = {design.e_min:g} is too close to |m1 − m2| for this frame: raise the Box's e_min")
    arc = min(arcs, key=lambda x: (x.nodes + shells) * x.sphere ** len(frames))
    return Resolution(window, shells, arc.height, count("radial nodes", arc.nodes), count("angular nodes", arc.sphere))


def feynman_nodes(design: Design, d_f: Momentum, d_i: Momentum, degree: int) -> int:
    """Half the nodes of the singular part. Its integrand has poles at P_x² = 0, outside 0 ≤ x ≤ 1."""
    e = design.corners()[2]
    e_f, e_i = np.meshgrid(*[np.linspace(e.min(), e.max(), 9)] * 2)
    p_f, p_i = np.array(d_f), np.array(d_i)
    product = np.sqrt((e_f**2 + p_f @ p_f) * (e_i**2 + p_i @ p_i)) - p_f @ p_i
    ratio = np.minimum(e_f, e_i) ** 2 / (product + np.sqrt(np.abs(product**2 - (e_f * e_i) ** 2)))
    distance = float(np.min(ratio / np.maximum(1 - ratio, 1e-3)))
    # Close to the triangle singularity the path is long, u ≈ 10, and the poles are near its ends.
    rate = float(convergence_rate(1 + math.log1p(2 * distance) / 10))
    return count("Feynman nodes", (1.5 * degree - math.log(design.tol)) / (5.6 * rate) + 1)
