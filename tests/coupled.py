"""Boxes and amplitudes of the set-ups in reference/coupled_levels.json."""

import numpy as np
from helpers import reference

from jaxff import Amplitude, Block, Box, Channel, PoleSum, Wave

SETUPS = {setup["name"]: setup for setup in reference("coupled_levels")}


def box_of(setup):
    channels = [
        Channel(c["m1"], c["m2"], spins=(c["s1"], c["s2"]), parity=c["parity"], name=c["name"])
        for c in setup["channels"]
    ]
    low, high = setup["window"]
    return Box(setup["L"], channels=channels, e_min=low, e_max=high)


def waves_of(setup):
    return [Wave(w["l"], j=w["J"], spin=w["S"], channel=w["channel"]) for w in setup["waves"]]


def amplitude_of(setup, plain=False):
    """With `plain`, each function hides that it is a PoleSum."""
    waves, k, blocks = waves_of(setup), setup["k"], []
    kinds = [(wave.j, setup["channels"][wave.channel]["parity"] * (-1) ** wave.l) for wave in waves]
    for kind in dict.fromkeys(kinds):
        own = [n for n, other in enumerate(kinds) if other == kind]
        model = PoleSum(
            [pole["mass"] for pole in k["poles"]],
            [np.array(pole["g"], float)[own] for pole in k["poles"]],
            [np.array(term)[np.ix_(own, own)] for term in k["polynomial"]],
            k["s0"],
        )
        function = (lambda e, q2, model=model: model(e, q2)) if plain else model
        blocks.append(Block([waves[n] for n in own], **{k["form"].lower(): function}))
    return Amplitude(blocks)
