"""The spectra that are fitted: real ones if their files are given, else synthetic ones of the same size."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxff
from jaxff import fitting

RHO_BOX = jaxff.Box(32, 0.14154351642, e_max=0.7)
RHO_LEVELS = {
    "000/T1u": 2,
    "001/A1": 3,
    "001/E": 2,
    "110/A1": 2,
    "110/B1": 1,
    "110/B2": 2,
    "111/A1": 2,
    "111/E": 2,
    "002/A1": 2,
}
RHO_HELP = "the folder of ensemble A40 from HISKP-LQCD/Nf211-2pi-I1-scattering-data"

LAMBDA_MASSES = {"pi(0)": 0.066, "S(0)": 0.383, "k(0)": 0.156, "N(0)": 0.314}
LAMBDA_LEVELS = {"000/G1u": 3, "001/G1": 4, "011/G": 4, "111/G": 4}
LAMBDA_START = {"a": -5.0, "b": -10.0, "c": 10.0, "d": -3000.0}
LAMBDA_HELP = "the HDF5 file of πΣ and K̄N levels from xinucode/PyCALQ"


def columns(counts):
    return [f"{irrep}/{n}" for irrep, count in counts.items() for n in range(count)]


def rho_samples(folder):
    """18 levels in five frames, with 1500 samples."""
    if folder:
        files = {path: path.stem.split("_") for path in sorted(Path(folder).glob("D*.txt"))}
        table = {f"{d}/{irrep}/{n}": np.loadtxt(path)[:, 0] for path, (_, irrep, d, n) in files.items()}
        return fitting.Samples(table, "bootstrap", first_row_central=False)
    rho = jaxff.Amplitude({1: jaxff.BreitWigner(0.397, 5.4)})
    return fitting.add_noise(fitting.exact_data(RHO_BOX, rho, columns(RHO_LEVELS)), energy_noise=0.01, samples=1500)


def lambda_amplitude(p):
    def k(e, q2):
        mixing = p["c"] + p["d"] * q2[0]
        return jnp.array([[p["a"], mixing], [mixing, p["b"]]]) / e

    return jaxff.Amplitude([jaxff.Block([jaxff.Wave(0, spin=0.5, channel=n) for n in (0, 1)], k=k)])


def lambda_ensemble(file):
    """15 levels of two channels with spin, and 800 samples in which all four masses vary."""
    pion, sigma, kaon, nucleon = LAMBDA_MASSES.values()
    channels = [jaxff.Channel(*masses, spins=(0, 0.5), parity=-1) for masses in ((pion, sigma), (kaon, nucleon))]
    box = jaxff.Box(64, channels=channels, e_min=0.43, e_max=0.52)
    masses = [("pi(0)", "S(0)"), ("k(0)", "N(0)")]
    if file:
        samples = jaxff.io.read_samples(file, resampling="bootstrap")
        return fitting.Ensemble(box, samples, masses=masses, irreps=["G1u", "G1", "G"], window=(0.43, 0.4941))
    exact = fitting.exact_data(box, lambda_amplitude(LAMBDA_START), columns(LAMBDA_LEVELS))
    samples = fitting.add_noise(exact, energy_noise=0.002, samples=800)
    rng = np.random.default_rng(0)
    varying = {name: mass * np.r_[1, rng.normal(1, 0.002, 800)] for name, mass in LAMBDA_MASSES.items()}
    return fitting.Ensemble(box, samples.assign(varying), masses=masses)
