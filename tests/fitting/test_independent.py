"""`independent_elements` against brute force: every row and component from `matrix_element`, for generic models."""

import itertools
from collections import defaultdict

import numpy as np
import pytest

import jaxff
from jaxff import fitting, groups
from jaxff._currents.multipoles.terms import is_antisymmetric
from jaxff._currents.operator import by_channel
from jaxff._data.labels import parse_label

BOX = jaxff.Box(6, 1)
RHO = jaxff.Amplitude({1: jaxff.BreitWigner(2.8, 6.0)})
PHOTON = jaxff.VectorCurrent(jaxff.Monopole(2.8))


def states_of(box, amplitude, frames, e_max):
    """Each level's energy and number of rows, by (d, irrep, number)."""
    states = {}
    fermionic = bool(sum(box.channels[0].spins) % 1)
    for d in map(groups.momentum, frames):
        for irrep, rows in groups.irreps(d, fermionic=fermionic).items():
            parities = [wave.parity(box.channels[wave.channel].species) for wave in amplitude.partial_waves]
            held = [
                groups.subduction(d, irrep, w.j, parity=p)
                for w, p in zip(amplitude.partial_waves, parities, strict=True)
            ]
            if any(map(len, held)):
                energies = np.asarray(jaxff.levels(box, amplitude, d, irrep))
                states |= {(d, irrep, n): (e, rows) for n, e in enumerate(energies[energies <= e_max])}
    return states


def brute_force(box, amplitude, models, frames, e_max, spread):
    """For each final state, initial state and their rows, the elements (draws, components…).

    A draw is a model and an energy within `spread` of each level. Off a level, a state keeps all its symmetries.
    """
    states = []
    for level, (e, rows) in states_of(box, amplitude, frames, e_max).items():
        # The orientations of a level, and its partner in F1 or F2, must have the same energies.
        generator = np.random.default_rng(round(1e4 * e))
        drawn = e + spread * generator.uniform(0, 1, 8)
        states += [(level, row, jaxff.State(drawn, *level[:2], row, like=drawn)) for row in range(rows)]
    return {
        (f, a, i, b): np.concatenate(
            [jaxff.matrix_element(box, amplitude, *model, final, initial, strict=False) for model in models]
        )
        for (f, a, final), (i, b, initial) in itertools.product(states, repeat=2)
    }


def family(final, initial):
    """What no symmetry changes: the two levels in either order, and the angle of their momenta. F2 counts as F1."""
    ends = sorted((np.dot(d, d), irrep.replace("F2", "F1"), number) for d, irrep, number in (final, initial))
    return *ends, np.dot(final[0], initial[0])


def assert_independent_and_complete(headings, tensors):
    """In each family, the listed numbers are linearly independent over the models, and span all others."""
    every, listed = defaultdict(list), defaultdict(list)
    for (final, _, initial, _), values in tensors.items():
        flat = values.reshape(len(values), -1)
        every[family(final, initial)] += [*flat.real.T, *flat.imag.T]
    for label in map(parse_label, headings):
        final, initial = tuple(label.final)[:3], tuple(label.initial)[:3]
        values = tensors[final, label.row_f, initial, label.row_i][:, *label.component]
        listed[family(final, initial)].append(values.imag if label.part == "im" else values.real)
        assert label.part or np.abs(values.imag).max() < 1e-7 * np.abs(values).max()
    rounding = 1e-8 * max(np.abs(values).max() for values in tensors.values())
    for name, columns in every.items():
        assert len(listed[name]) < len(columns[0]), "there are too few models to tell"
        rank = np.linalg.matrix_rank(np.array(columns), rounding)
        assert rank == len(listed[name]), name
        assert not rank or np.linalg.matrix_rank(np.array(listed[name]), rounding) == rank, name


def with_named_structures(box, amplitude, current, generator):
    """A W_df with every named structure, each with its reverse so that the current is Hermitian."""
    waves = {"SP"[wave.l] for wave in amplitude.partial_waves}
    names = [name for name in jaxff.Smooth.structures(current) if set(name[:2]) <= waves]
    by_factors = {(name[:2], *sorted(name[3:].split("*"))): name for name in names}
    terms = {name: np.zeros(2) for name in names}  # a constant, and the coefficient of s_f − s_i
    for (block, *factors), name in by_factors.items():
        reverse = by_factors[block[::-1], *sorted(factor.translate(str.maketrans("fi", "if")) for factor in factors)]
        drawn = generator.normal(size=2) / 100
        terms[name] += drawn
        terms[reverse] += drawn * [1, -1] * (-1) ** "".join(factors).count("q")
    smooth = {name: jaxff.Polynomial({(0, 0, 0): a, (0, 1, 0): b}) for name, (a, b) in terms.items()}
    return current, jaxff.OnShell(box, amplitude, current, jaxff.Smooth(smooth))


def with_multipoles(box, amplitude, current, generator):
    """A W_df with every multipole."""
    smooth = {}
    for term in jaxff.Multipoles.terms(box, amplitude, current):
        power = int(is_antisymmetric(by_channel(current), term))
        smooth[term] = jaxff.Polynomial({(0, power, 0): generator.normal() / 30})
    return current, jaxff.OnShell(box, amplitude, current, jaxff.Multipoles(smooth))


@pytest.mark.slow
def test_a_vector_current_between_s_and_p_waves_of_unequal_masses():
    box = jaxff.Box(5, 1, 1.3)
    amplitude = jaxff.Amplitude({0: jaxff.EffectiveRange(-2.5), 1: jaxff.BreitWigner(2.8, 6.0)})
    generator = np.random.default_rng(0)
    currents = [jaxff.VectorCurrent(*(jaxff.Monopole(3.0, f) for f in generator.normal(size=2))) for _ in range(3)]
    models = [with_named_structures(box, amplitude, current, generator) for current in currents]
    frames = ["000", "001", "100"]
    headings = fitting.independent_elements(box, amplitude, currents[0], frames, e_max=2.8)
    assert_independent_and_complete(headings, brute_force(box, amplitude, models, frames, 2.8, spread=0.5))
    assert list(fitting.exact_data(box, amplitude, headings, *models[0]))[-1] in headings


NUCLEON_AND_PION = jaxff.Box(4, channels=[jaxff.Channel(1.5, 1.0, spins=(0.5, 0), parity=-1)], e_min=2.15)
S_HALF = jaxff.Amplitude([jaxff.Block([jaxff.Wave(0, spin=0.5)], k=lambda e, q2: 0.5)])


@pytest.mark.slow
@pytest.mark.parametrize("names", [("g_a", "g_p"), ("f1", "f2", "g_a", "g_p")], ids=["A", "V-A"])
def test_currents_on_a_particle_of_spin_one_half(names):
    box, generator = NUCLEON_AND_PION, np.random.default_rng(0)
    currents = [jaxff.VectorCurrent(jaxff.Dirac(**{name: generator.normal() for name in names})) for _ in range(4)]
    models = [with_multipoles(box, S_HALF, current, generator) for current in currents]
    frames = ["000", "001", "010"]
    headings = fitting.independent_elements(box, S_HALF, currents[0], frames, e_max=2.8)
    assert any(heading.startswith("im(") for heading in headings)
    assert_independent_and_complete(headings, brute_force(box, S_HALF, models, frames, 2.8, spread=0.3))


def at_rest(current, **options):
    """The headings within the lowest level of a ρ at rest, as their components and rows."""
    labels = map(parse_label, fitting.independent_elements(BOX, RHO, current, ["000"], e_max=2.75, **options))
    return [(label.component, label.row_f, label.row_i) for label in labels]


def test_the_counts_are_those_of_the_wigner_eckart_theorem():
    """The symmetric square of T1u is A1g + Eg + T2g. A symmetric tensor has 2 A1g + Eg + T2g, and a vector one A1g."""
    assert at_rest(jaxff.ScalarCurrent(None)) == [((), 0, 0)]
    assert at_rest(PHOTON) == [((0,), 0, 0)]
    assert len(at_rest(jaxff.TensorCurrent(None))) == 4
    assert len(at_rest(jaxff.TensorCurrent(None, traceless=True))) == 3


def test_orientations_and_initial_frames():
    def pairs(*frames, **options):
        labels = map(parse_label, fitting.independent_elements(BOX, RHO, PHOTON, frames, e_max=2.75, **options))
        return {f"{groups.label(label.final.d)}<{groups.label(label.initial.d)}" for label in labels}

    assert pairs("000", "001") == {"000<000", "001<000", "001<001"}
    assert pairs("001", all_orientations=True) == {"001<001", "010<001", "00-1<001"}
    assert pairs("001", "100", initial=["000"]) == {"001<000"}


def test_conservation_removes_one_number_for_each_scalar_that_q_j_could_be():
    def count(current, **options):
        return len(fitting.independent_elements(BOX, RHO, current, ["001"], 3.3, initial=["000"], **options))

    assert count(PHOTON) - count(PHOTON, conserved=True) == count(jaxff.ScalarCurrent(None)) > 0


def test_spectra_that_do_not_mix_are_named_and_joined_only_by_the_current():
    channels = [
        jaxff.Channel(1.0, spins=(0.5, 0.5), name="pn"),
        jaxff.Channel(1.0, spins=(0.5, 0.5), identical=True, name="pp"),
    ]
    box = jaxff.Box(10, channels=channels, e_min=1.9, e_max=2.1)
    waves = [jaxff.Wave(0, spin=1, channel=0), jaxff.Wave(0, spin=0, channel=1)]
    amplitude = jaxff.Amplitude([jaxff.Block([wave], k=lambda e, q2: -5.0) for wave in waves])
    weak = jaxff.TransitionCurrent(jaxff.Dirac(g_a=1.27), final=(0, 2), initial=(1, 1))
    currents = {"A": weak, "S": [None, jaxff.ScalarCurrent(jaxff.Monopole(1.0))]}
    headings = fitting.independent_elements(box, amplitude, currents, ["000"], e_max=2.0)
    assert headings == ["pn:000/T1g/0/0<A1>pp:000/A1g/0/0", "pp:000/A1g/0/0<S>pp:000/A1g/0/0"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"e_max": 9.0}, "build the Box with e_max=9"),
        ({"e_max": 2.0}, "raise e_max"),
        ({"frames": (0, 0, 1)}, "give a list of total momenta"),
        ({"frames": []}, "give a list of total momenta"),
        ({"current": {"photon": PHOTON}}, "one letter"),
        ({"current": jaxff.ScalarCurrent(None), "conserved": True}, "needs a vector current"),
        ({"current": jaxff.Current([(lambda p_f, p_i: p_f - p_i, None, None)], rank=1)}, "are not known"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        fitting.independent_elements(BOX, RHO, **{"current": PHOTON, "frames": ["000"]} | changes)


def test_the_command_lists_the_same(cli):
    flags = "elements --L 6 --m1 1 --wave 1=breit-wigner:mass=2.8,coupling=6 --d 000 --d 001 --below 3.3".split()
    code, out, _ = cli(*flags)
    assert (code, out.split()) == (0, fitting.independent_elements(BOX, RHO, PHOTON, ["000", "001"], e_max=3.3))
    code, _, error = cli(*flags, "analysis.toml")
    assert code == 2 and "does not go with a TOML file" in error


TWIST = jaxff.Twisted(theta1=(0, 0, 0.9))
S_WAVE = jaxff.Amplitude({0: jaxff.EffectiveRange(-2.5)})


def every_element(box, models, frames, e_max):
    """By the heading of the final and of the initial state: what no symmetry changes, and the elements (draws, 4).

    A draw is a model and an energy near each level. Off a level, a state keeps all its symmetries.
    """
    states = []
    for name, d in frames.items():
        for irrep, rows in groups.irreps(d, eta=box.eta).items():
            if not len(groups.subduction(d, irrep, 1, eta=box.eta)):
                continue
            energies = np.asarray(jaxff.levels(box, RHO, d, irrep))
            for n, e in enumerate(energies[energies <= e_max]):
                key = round(1e6 * e)  # Levels that a symmetry relates have one energy, and get the same draws.
                drawn = e + 0.3 * np.random.default_rng(key).uniform(0, 1, 8)
                for row in range(rows):
                    states.append((f"{name}/{irrep}/{n}/{row}", key, jaxff.State(drawn, d, irrep, row, like=drawn)))
    elements = {}
    for (name_f, key_f, final), (name_i, key_i, initial) in itertools.product(states, repeat=2):
        values = [jaxff.matrix_element(box, RHO, *model, final, initial, strict=False) for model in models]
        elements[name_f, name_i] = (frozenset({key_f, key_i}), final.d == initial.d), np.concatenate(values)
    return elements


@pytest.mark.slow
def test_the_count_in_an_elongated_and_twisted_box():
    """At rest the group is D4h. The twists b and c are each other's mirror images, and the mirror exchanges the two
    slots that a P wave has in their A1."""
    box = jaxff.Box(5, 1, 1.3, eta=(1, 1.25, 1))
    generator = np.random.default_rng(0)
    currents = [jaxff.VectorCurrent(jaxff.Monopole(3.0, charge)) for charge in generator.normal(size=2)]
    models = [with_named_structures(box, RHO, current, generator) for current in currents]
    twists = {"b": jaxff.Twisted(theta1=(0.9, 0, 0.4)), "c": jaxff.Twisted(theta1=(0.4, 0, 0.9))}
    frames = {"000": "000", "000~b": twists["b"], "000~c": twists["c"]}
    elements = every_element(box, models, frames, 2.85)
    every, listed = defaultdict(list), defaultdict(list)
    for family, values in elements.values():
        every[family] += [*values.real.T, *values.imag.T]
    for heading in fitting.independent_elements(box, RHO, currents[0], list(frames), 2.85, twists=twists):
        label = parse_label(heading)
        family, values = elements[f"{label.final}/{label.row_f}", f"{label.initial}/{label.row_i}"]
        listed[family].append(values[:, label.component[0]].real)
    rounding = 1e-8 * max(np.abs(values).max() for _, values in elements.values())
    assert len(every) > 3
    for family, columns in every.items():
        rank = np.linalg.matrix_rank(np.array(columns), rounding)
        assert rank == len(listed[family]) < len(columns[0]), family
        assert not rank or np.linalg.matrix_rank(np.array(listed[family]), rounding) == rank, family


def test_b1_and_b2_change_their_names_with_the_axes():
    """These are one box in two orientations. A quarter turn takes B1 of 100 to B2 of 001, but to B1 of 010."""

    def pairs(eta, d):
        headings = fitting.independent_elements(jaxff.Box(6, 1, eta=eta), RHO, PHOTON, ["100", d], e_max=2.9)
        return [(label.final, label.initial) for label in map(parse_label, headings)]

    renamed, plain = pairs((1, 1.25, 1), "001"), pairs((1, 1, 1.25), "010")
    assert len(renamed) == len(plain) and len(set(renamed)) == len(set(plain))
    assert {"B1", "B2"} <= {final.irrep for final, initial in renamed if final.d != initial.d}


def pairs_of_s_waves(frames, current=PHOTON, box=BOX, **options):
    headings = fitting.independent_elements(box, S_WAVE, current, frames, e_max=2.5, **options)
    return list(dict.fromkeys(f"{h.split('/')[0]}<{h.split('>')[1].split('/')[0]}" for h in headings))


def test_a_twisted_takes_the_name_of_its_angles_or_the_next_letter():
    other = jaxff.Twisted("001", theta1=(0, 0, 0.2))
    assert pairs_of_s_waves([TWIST, other, jaxff.Twisted("001")], initial=["000"]) == [
        "000~a<000",
        "001~b<000",
        "001<000",
    ]
    assert pairs_of_s_waves([other, TWIST, "001~a"], initial=["000"], twists={"A": TWIST}) == [
        "001~b<000",
        "000~A<000",
        "001~A<000",
    ]


def test_the_spectator_keeps_its_twist():
    twists = {"one": TWIST, "two": jaxff.Twisted(theta2=(0, 0, 0.9))}
    options = {"frames": ["000~one", "000~two"], "initial": ["000"], "twists": twists}
    assert pairs_of_s_waves(**options) == ["000~one<000"]
    assert pairs_of_s_waves(current=jaxff.VectorCurrent(None, jaxff.Monopole(2.8)), **options) == ["000~two<000"]
    with pytest.raises(ValueError, match="only the twist of the struck particle"):
        pairs_of_s_waves(current=jaxff.VectorCurrent(jaxff.Monopole(2.8), jaxff.Monopole(2.8)), **options)


def test_orientations_are_those_of_the_box_and_the_twist():
    long = jaxff.Box(6, 1, eta=(1, 1, 2))
    assert pairs_of_s_waves(["001"], box=long, all_orientations=True) == ["001<001", "00-1<001"]
    turned = pairs_of_s_waves(["100~a"], twists={"a": TWIST}, all_orientations=True)
    assert turned == ["100~a<100~a", "010~a<100~a", "-100~a<100~a"]


def test_conservation_uses_the_twisted_momentum():
    """Between two A1 along z, q·J = 0 relates J⁰ to J³. With q³ taken from d = 000, it would forbid J⁰ instead."""
    options = {"frames": [jaxff.Twisted(theta1=(0, 0, 0.9))], "initial": ["000"], "e_max": 2.2}
    assert len(fitting.independent_elements(BOX, S_WAVE, PHOTON, **options)) == 2
    assert fitting.independent_elements(BOX, S_WAVE, PHOTON, conserved=True, **options) == [
        "000~a/A1/0/0<J0>000/A1g/0/0"
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frames": ["001~z"]}, "not defined"),
        ({"frames": ["PSQ1"], "twists": {"": TWIST}}, "give the components"),
        ({"frames": ["PSQ1"], "box": jaxff.Box(6, 1, eta=(1, 1, 2))}, "give the components"),
        ({"frames": [TWIST], "box": jaxff.Box(6, 1, identical=True)}, "one boundary condition"),
    ],
)
def test_bad_frames(options, message):
    with pytest.raises(ValueError, match=message):
        pairs_of_s_waves(**options)
