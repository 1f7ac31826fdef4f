"""The values of `jaxff check`, as extracts of tests/reference. As a script, it prints jaxff/_cli/check_values.json."""

import json
import re

import numpy as np
from helpers import array, reference

COUPLED = "A separate code that counts the negative eigenvalues of the quantization condition on a grid"
PEER = "The box matrix of TwoHadronsInBox (arXiv:1707.05817) gives the same levels."


def pairs(values):
    return np.stack([np.real(values), np.imag(values)], axis=-1).tolist()


def named(entries, name):
    (entry,) = [entry for entry in entries if entry["name"] == name]
    return entry


def extracts():
    (heavy,) = [setup for setup in reference("g") if setup["m2"] == 7]
    g = {case["tag"]: case for case in heavy["cases"]}.values()  # the last of each kind
    triangle = {case["tag"]: case for case in reference("peer_triangle")}.values()
    coupled = named(reference("coupled_levels"), "pipi_kk")
    (moving,) = [spectrum for spectrum in coupled["spectra"] if spectrum["d"] == [0, 0, 1]]
    (pole,) = [pole for pole in coupled["poles"] if pole["sheet"] == [-1, 1]]
    element = named(reference("spin_currents")["cases"], "scheme-changing-mass")["elements"][0]
    closed = named(reference("coupled_levels"), "closed_channel")
    spectra = closed["spectra"][:2]
    return {
        "map": {
            "origin": "A separate code that evaluates the definition of G in the rest frame of P_f, on the real axis.",
            "points": [
                {key: case[key] for key in ("tag", "e_f", "e_i")} | {"G": pairs(array(case["G"]))} for case in g
            ],
        },
        "triangle": {
            "origin": "A Feynman integral with 60 digits, checked against COLLIER and LoopTools.",
            "points": list(triangle),
        },
        "levels": {"origin": f"{COUPLED}. {PEER}", "levels": moving["levels"]},
        "spin": {
            "origin": "A separate NumPy implementation of the same scheme.",
            "e_f": element["final"]["e"],
            "e_i": element["initial"]["e"],
            "products": pairs(np.array(element["products_re"]) + 1j * np.array(element["products_im"])),
        },
        "pole": {
            "origin": "A separate search on every sheet, whose count the argument principle confirms.",
            "e": pole["e"],
            "residue": pairs(array(pole["residue"])),
        },
        "gradient": {"origin": f"{COUPLED}, checked against levels at a shifted L.", "de_dL": moving["de_dL"]},
        "fit": {
            "origin": f"{COUPLED}, at these parameters. {PEER}",
            "parameters": np.diag(closed["k"]["polynomial"][0]).tolist(),
            "levels": {
                f"{''.join(map(str, spectrum['d']))}/{spectrum['irrep']}/{n}": e
                for spectrum in spectra
                for n, e in enumerate(spectrum["levels"])
            },
            "slopes": [row for spectrum in spectra for row in spectrum["weights"]],
        },
    }


if __name__ == "__main__":
    print(re.sub(r"\n {5,}|\n {4}(?=[\]}])", "", json.dumps(extracts(), indent=1)))
