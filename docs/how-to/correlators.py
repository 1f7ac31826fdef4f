"""Synthetic Euclidean correlators of one particle of spin ½ in a periodic box. This file does not use jaxff.

All is in lattice units. The action is ψ̄ (γ_μ ∂_μ + M) ψ, and a sink is projected with Σₓ e^(−ip·x). A particle on shell
then has a Euclidean momentum with p₄ = iE. Each array of four components is in the order 1, 2, 3, 4.
"""

import numpy as np

L = 40  # the side of the box
SEPARATION = 24  # the time from the source to the sink
CONFIGURATIONS = 200
TIMES = np.arange(SEPARATION + 1)

# These are the true values, which an analysis has to find.
MASS = 0.92
R2_ELECTRIC, R2_MAGNETIC = 20.0, 21.0  # the squared radii of the Sachs form factors
MAGNETIC = 2.4  # G_M(0)
Z_V = np.array([0.9, 0.9, 0.9, 0.8])  # The renormalised current is Z_V times the measured one.

# Each state has its mass and its overlap with the operator. One excited state stands for all that lies above the first.
STATES = [(MASS, 1.0), (MASS + 0.5, 0.7)]
BETWEEN_STATES = 0.3  # the vertex between two different states, as a fraction of that within one

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
GAMMA = np.array([*(np.kron(PAULI[1], sigma) for sigma in PAULI), np.kron(PAULI[2], np.eye(2))])  # Hermitian
SIGMA = 0.5j * (GAMMA[:, None] @ GAMMA[None, :] - GAMMA[None, :] @ GAMMA[:, None])  # σ_μν = (i/2) [γ_μ, γ_ν]


def on_shell(d, mass=MASS):
    """The Euclidean four-momentum (2πd/L, iE)."""
    p = 2 * np.pi * np.array(d) / L
    return np.array([*p, 1j * np.sqrt(mass**2 + p @ p)])


def propagator(d, t, mass=MASS):
    """Σₓ e^(−ip·x) ⟨ψ(x, t) ψ̄(0)⟩ = e^(−Et) (M − i p_μ γ_μ)/2E for t > 0, of shape (times, 4, 4)."""
    p = on_shell(d, mass)
    energy = p[3].imag
    numerator = mass * np.eye(4) - 1j * np.tensordot(p, GAMMA, 1)
    return np.multiply.outer(np.exp(-energy * t), numerator) / (2 * energy)


def vector_vertex(q, electric, magnetic, mass=MASS):
    """F₁ γ_μ + F₂ σ_μν q_ν/2M, of shape (4, 4, 4), from G_E = F₁ − F₂ Q²/4M² and G_M = F₁ + F₂."""
    f2 = (magnetic - electric) / (1 + q @ q / (4 * mass**2))
    f1 = magnetic - f2
    return f1 * GAMMA + f2 * np.einsum("mnab,n->mab", SIGMA, q) / (2 * mass)


def dipole(Q2, r2):
    """The form factor with the value 1 and the slope −r²/6 at Q² = 0."""
    return 1 / (1 + r2 * Q2 / 12) ** 2


def traced(spin, matrices):
    """Tr[Γ matrices] for Γ = ¼ (1 + γ₄) spin. The 2 × 2 matrix `spin` is 1 for no polarisation, or a Pauli matrix."""
    projector = (np.eye(4) + GAMMA[3]) @ np.kron(np.eye(2), spin) / 4
    return np.einsum("ab,...ba->...", projector, matrices)


def noise(*key):
    """Gaussian noise of unit variance, (configurations, times), which is correlated over about five time slices."""
    generator = np.random.default_rng([n % 2**32 for n in key])
    correlation = np.exp(-abs(TIMES[:, None] - TIMES[None, :]) / 5)
    return generator.normal(size=(CONFIGURATIONS, len(TIMES))) @ np.linalg.cholesky(correlation).T


def two_point(d, seed=0):
    """The unpolarised C₂(d, t) on each configuration, of shape (configurations, times)."""
    exact = sum(overlap**2 * traced(np.eye(2), propagator(d, TIMES, mass)).real for mass, overlap in STATES)
    # All correlators of a configuration share a part of their noise, and the noise grows with the time.
    return exact * (1 + (0.1 * noise(seed) + 0.03 * noise(seed, 2, *d)) * np.exp(0.04 * TIMES))


def three_point(d, mu, spin, seed=0):
    """C₃(τ) on each configuration: the source is at rest, the bare V_μ at the time τ, and the sink has momentum d."""
    q = on_shell(d) - on_shell((0, 0, 0))
    Q2 = (q @ q).real
    vertex = vector_vertex(q, dipole(Q2, R2_ELECTRIC), MAGNETIC * dipole(Q2, R2_MAGNETIC))[mu - 1] / Z_V[mu - 1]

    exact = 0
    for mass_f, overlap_f in STATES:
        for mass_i, overlap_i in STATES:
            line = propagator(d, SEPARATION - TIMES, mass_f) @ vertex @ propagator((0, 0, 0), TIMES, mass_i)
            strength = 1 if mass_f == mass_i else BETWEEN_STATES
            exact = exact + overlap_f * strength * overlap_i * traced(spin, line)

    shared = 0.1 * noise(seed)[:, -1:]  # that of the two-point functions at the sink
    return exact * (1 + (shared + 0.06 * noise(seed, 3, mu, *d)) * np.exp(0.04 * SEPARATION))
