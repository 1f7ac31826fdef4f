"""Elements in a lattice group's convention: components, norms, renormalisation by component, and combinations."""

import dataclasses
import json

import numpy as np
import pytest
from helpers import approx, centred, compilations, total_momentum

import jaxff
from jaxff import Amplitude, Box, Dirac, EffectiveRange, Monopole, OnShell, Smooth, VectorCurrent
from jaxff._currents.operator import by_channel
from jaxff._data.element_convention import Parity, parity_of_currents, parity_of_source
from jaxff._data.ensemble import element_factors, named_columns
from jaxff.fitting import Analysis, Convention, Ensemble, Samples, add_noise, exact_data, find_phases, find_signs
from jaxff.fitting._results.fitted import Fitted

BOX = Box(6, 1, 1.2)
LEVELS = {"000/A1g/0": 2.21, "000/A1g/1": 3.1, "001/A1/0": 2.43}
EUCLIDEAN = Convention(current="euclidean")
VECTOR, AXIAL, UNKNOWN = (Parity(frozenset(parts)) for parts in ([1], [-1], []))
UP, SIDEWAYS = "001/A1/0<J3>000/A1g/0", "100/A1/0<J1>000/A1g/0"


def ensemble_with(columns, box=BOX, **options):
    """The numbers of the elements mean nothing."""
    values = LEVELS | (columns if isinstance(columns, dict) else dict.fromkeys(columns, 0.5))
    return Ensemble(box, add_noise(values, energy_noise=0.003, samples=20), **options)


def factor(heading, parity=VECTOR, more=(), **options):
    ensemble = ensemble_with({f"abs({heading})": 0.5, **dict(more)}, **options)
    return element_factors(ensemble, ensemble._measurements[0].terms[0], parity, {}), ensemble


PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
MINKOWSKI = [np.kron(PAULI[0], np.eye(2)), *(np.kron(1j * PAULI[1], sigma) for sigma in PAULI)]  # the chiral basis
HERMITIAN = {4: MINKOWSKI[0]} | {j: np.kron(PAULI[1], PAULI[j - 1]) for j in (1, 2, 3)}


@pytest.mark.parametrize("mu", [1, 2, 3, 4])
def test_euclidean_factors_are_those_of_explicit_gamma_matrices(mu):
    heading = f"001/A1/0<J{mu}>000/A1g/0"
    upper = MINKOWSKI[mu % 4]
    assert factor(heading, convention=EUCLIDEAN)[0][0] * upper == approx(HERMITIAN[mu])
    gamma5 = 1j * np.linalg.multi_dot(MINKOWSKI)
    for sign, order in ((1, (4, 1, 2, 3)), (-1, (1, 2, 3, 4))):
        theirs = np.linalg.multi_dot([HERMITIAN[n] for n in order])
        convention = Convention("euclidean", gamma5=sign)
        assert factor(heading, AXIAL, convention=convention)[0][0] * upper @ gamma5 == approx(HERMITIAN[mu] @ theirs)
        assert factor(heading, VECTOR, convention=convention)[0][0] * upper == approx(HERMITIAN[mu])
        pseudoscalar = factor("000/A1g/0<P>vac", UNKNOWN, convention=dataclasses.replace(convention, axial="P"))
        assert pseudoscalar[0][0] * gamma5 == approx(theirs)

    # The Euclidean ψ̄ γ_μ ∂_ν ψ on a plane wave e^(−Eτ + ip·x), against ψ̄ γ^μ i∂^ν ψ.
    p = np.array([1.7, 0.3, -0.5, 0.8])
    for nu, derivative in {4: -p[0], 1: 1j * p[1], 3: 1j * p[3]}.items():
        found, _ = factor(f"001/A1/0<T{mu}{nu}>000/A1g/0", convention=Convention("euclidean", tensor_sign=-1))
        assert found[0] * upper * p[nu % 4] == approx(HERMITIAN[mu] * derivative)


def test_each_state_has_the_norm_of_its_own_sample():
    """The anisotropy and the initial particle's mass vary too, and the levels are given in the frame of the box."""
    options = {"more": {"xi": 3.0, "m_pi": 0.9}, "anisotropy": "xi", "particles": {"pi": "m_pi"}, "box_frame": True}
    for heading, states in (("010/A1/0<J0>000/A1g/1", "fi"), ("010/A1/0<J0>vac", "f"), ("010/A1/0<J0>pi@011", "fp")):
        found, ensemble = factor(heading, convention=Convention(norm="relativistic"), **options)
        samples = ensemble.samples
        L = 6 * samples["xi"] / samples["xi"][0]
        pion = np.sqrt(samples["m_pi"] ** 2 + 2 * (2 * np.pi / L) ** 2)
        energies = {"f": samples["001/A1/0"], "i": samples["000/A1g/1"], "p": pion}
        roots = np.prod([np.sqrt(2 * energies[state]) for state in states], axis=0)
        assert found == approx(roots * L ** (1.5 * len(states)))
        assert factor(heading, convention=Convention(norm="volume"), **options)[0] == approx(L ** (1.5 * len(states)))
        in_sites, _ = factor(heading, convention=Convention(norm="relativistic", sites=2), **options)
        assert in_sites == approx((L / 2) ** 3 * roots * 2 ** (1.5 * len(states)))
        assert factor(heading, convention=Convention(sites=2), **options)[0] == approx((L / 2) ** 3)


def test_with_the_lattice_dispersion_the_norm_has_the_energy_that_was_measured():
    samples = add_noise({"001/A1/0": 0.75, "001/A1/0<J0>001/A1/0": 1.0}, samples=20)
    options = {"box_frame": True, "dispersion": "lattice", "convention": Convention(norm="relativistic")}
    ensemble = Ensemble(Box(16, 0.3), samples, **options)
    assert element_factors(ensemble, ensemble.elements[0], VECTOR, {}) == approx(2 * samples["001/A1/0"] * 16**3)


def test_the_model_tells_an_axial_current_or_the_user_is_asked():
    nucleons = [jaxff.Channel(1, spins=(0.5, 0.5))]

    def sign_of(current, **options):
        is_source = isinstance(current, jaxff.Source)
        parity = parity_of_source(current) if is_source else parity_of_currents(nucleons, by_channel(current))
        return factor("001/A1/0<J0>000/A1g/0", parity, convention=Convention(**{"gamma5": -1} | options))[0][0]

    mixed = VectorCurrent(Dirac(f1=1.0, g_a=1.0))
    own = jaxff.Source(lambda p_f: p_f)
    assert sign_of(VectorCurrent(Dirac(g_a=1.0))) == sign_of(own, axial=["j"]) == -1
    assert sign_of(VectorCurrent(Dirac(f2=1.0))) == sign_of(jaxff.Timelike(1.0)) == sign_of(own, axial=[]) == 1
    assert sign_of(mixed, momentum_sign=-1) == sign_of(own, gamma5=1) == 1
    for current, options, message in (
        (mixed, {}, "their own letters"),
        (own, {}, "list the letters"),
        (jaxff.Timelike(1.0), {"axial": "J"}, "has no γ5"),
    ):
        with pytest.raises(ValueError, match=message):
            sign_of(current, **options)


def test_the_most_specific_key_of_the_renormalisation_wins():
    columns = [f"abs(001/A1/0<{current}>000/A1g/0)" for current in ("J4", "J1", "T12")]
    z = {"J": 2, "j4": 3, "Jx": 4, "Js": 5, "T": 6, "Tss": 7, "T12": 8, "T0s": 9, "T31": 10, "T13": 11}
    ensemble = ensemble_with(columns, renormalisation=z, convention=EUCLIDEAN)
    assert [ensemble.renormalisation_of("J", c) for c in ((), (0,), (1,), (2,))] == [2, 3, 4, 5]
    components = (0, 0), (2, 2), (1, 2), (2, 1), (3, 0), (3, 1), (1, 3)
    assert [ensemble.renormalisation_of("T", c) for c in components] == [6, 7, 8, 8, 9, 10, 11]
    for wrong, message in (
        ({"J0": 1, "J4": 2}, "twice"),
        ({"J5": 1}, "such as J0"),
        ({"V0": 1}, "the currents are J, T"),
        ({"T1": 1}, "that many indices"),
        ({"T1s": 1, "Ts2": 2}, "equally well"),
    ):
        with pytest.raises(ValueError, match=message):
            ensemble_with(columns, renormalisation=wrong, convention=EUCLIDEAN).renormalisation_of("T", (1, 2))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (["001/A1/0<J4>000/A1g/0"], {}, 'current="euclidean"'),
        (["a"], {"combinations": {"a": {"001/A1/0<J4>vac": 1}}}, "Euclidean index 4"),
        ([UP], {"convention": EUCLIDEAN}, r"purely imaginary.*im\("),
        (["a"], {"convention": EUCLIDEAN, "combinations": {"a": {UP: 1, SIDEWAYS: 1}}}, r"im\(a\)"),
        (["a"], {"combinations": {"a": {UP: 1j}}}, "purely imaginary"),
        (["a"], {"combinations": {"a": {UP: 1, "001/A1/0/0<Jz>000/A1g/0": -1}}}, "vanishes"),
        (["im(a)"], {"combinations": {"a": {f"re({UP})": 1, f"abs({SIDEWAYS})": 1}}}, "vanishes"),
        ([UP], {"combinations": {"a": {UP: 1}}}, "has no column"),
        (["a"], {"combinations": {"a": {}}}, "give a dict"),
        (["a"], {"combinations": {"a": {"000/A1g/0": 1}}}, "only matrix elements"),
        (["a"], {"combinations": {"a": {"b": 1}}}, "in the combination 'a', 'b' is neither"),
        (["a"], {"combinations": {"a": {UP: np.nan}}}, "not finite"),
        (["a"], {"combinations": {"a": {UP: [1, 2]}}}, "one real or complex"),
        (["a"], {"combinations": {"a": {UP: 1, "001/A1/0<J3>vac": 1}}}, "its own column"),
        ([UP], {"combinations": {UP: {UP: 1}}}, "cannot be called"),
        (["im(a)"], {"combinations": {"im(a)": {UP: 1}}}, "call it 'a'"),
        (["a"], {"combinations": {"a": {UP: 1}}, "renormalisation": "a"}, "both a combination"),
        (["a"], {"combinations": [UP]}, "give a dict"),
    ],
)
def test_faulty_columns_are_refused_at_once(columns, options, message):
    with pytest.raises(ValueError, match=message):
        ensemble_with(columns, **options)


def test_a_faulty_convention_is_refused():
    for wrong in ({"current": "euclid"}, {"norm": 2}, {"gamma5": 0}, {"axial": ["A1"]}, {"sites": 3.5}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            Convention(**wrong)
    with pytest.raises(ValueError, match=r"fitting\.Convention"):
        ensemble_with([UP], convention="euclidean")


def test_a_combination_is_a_datum_and_goes_with_its_levels():
    combinations = {"low": {UP: 1, SIDEWAYS: 1}, "high": {UP: 1, "001/A1/0<J3>000/A1g/1": 1}}
    ensemble = ensemble_with(["low", "ABS(high)", "Z"], combinations=combinations, window=(2, 3))
    assert [column.name for column in ensemble._measurements] == ["low"] and len(ensemble.elements) == 2
    assert list(named_columns(ensemble)) == ["Z"]


# Fits. The columns are made by hand from jaxff's own elements, and share no code with the conventions.

PHOTON = VectorCurrent(Monopole(2.5))
TRUTH = {"a": -0.4, "c": 0.002, "Z_s": 0.7}
CHARGE, ACROSS, FAR = "000/A1g/0<J0>000/A1g/0", "001/A1/0<J0>000/A1g/0", "001/A1/0<J0>000/A1g/1"
BACK = "00-1/A1/0<J3>000/A1g/0"
SUMS = {
    "mean": {UP: 0.5, BACK: -0.5},
    "mixed": {ACROSS.replace("J0", "J4"): 0.6 + 0.8j, UP: 2j},
    "parts": {f"abs({FAR})": 0.25, "im(001/A1/0<J3>000/A1g/1)": 1},
}
THEIRS = {
    "convention": Convention("euclidean", "relativistic"),
    "renormalisation": {"J0": 0.8, "Js": "Z_s"},
    "combinations": SUMS,
}


def amplitude(p):
    return Amplitude({0: EffectiveRange(p["a"])})


def smooth(p):
    return Smooth({"SS:T": p["c"]}, conserved=True)


W_DF = OnShell(BOX, amplitude(TRUTH), PHOTON, smooth(TRUTH))


@pytest.fixture(scope="module")
def own():
    return exact_data(BOX, amplitude(TRUTH), [CHARGE, ACROSS, FAR, UP, BACK, FAR.replace("J0", "J3")], PHOTON, W_DF)


def by_hand(own):
    """The columns of THEIRS from jaxff's own, which may be arrays over the samples."""
    e = {"0": own["000/A1g/0"], "1": own["000/A1g/1"], "f": np.hypot(own["001/A1/0"], 2 * np.pi / 6)}

    def bare(frame, mu, initial):
        final = "000/A1g/0" if frame == "000" else f"{frame}/A1/0"
        norm = 6**3 * 2 * np.sqrt(e["0" if frame == "000" else "f"] * e[initial])
        return own[f"{final}/0<J{mu}>000/A1g/{initial}/0"] * norm * (-1j / 0.7 if mu else 1 / 0.8)

    mixed = (0.6 + 0.8j) * bare("001", 0, "0") + 2j * bare("001", 3, "0")
    return {name: own[name] for name in LEVELS} | {
        "000/A1g/0<J4>000/A1g/0": bare("000", 0, "0"),
        "001/A1/0<Jt>000/A1g/1": bare("001", 0, "1"),
        "im(mean)": (bare("001", 3, "0") - bare("00-1", 3, "0")).imag / 2,
        "re(mixed)": mixed.real,
        "im(mixed)": mixed.imag,
        "parts": abs(bare("001", 0, "1")) / 4 + bare("001", 3, "1").imag,
    }


def analysis_of(samples, **options):
    ensemble = Ensemble(BOX, samples, current=PHOTON, **THEIRS | options)
    return Analysis(ensemble, {"a": -0.3, "c": 0.0, "Z_s": 1.0}, amplitude=amplitude, smooth=smooth)


@pytest.fixture(scope="module")
def analysis(own):
    exact = by_hand(own)
    return analysis_of(centred(add_noise(exact, noise=0.03, energy_noise=0.003, samples=300), exact))


@pytest.mark.slow
def test_exact_data_are_made_in_a_convention(own):
    expected = by_hand(own)
    options = THEIRS | {"renormalisation": {"J": 0.7, "J4": 0.8}}
    made = exact_data(BOX, amplitude(TRUTH), list(expected), PHOTON, W_DF, **options)
    assert sorted(made.values()) == approx(sorted(expected.values()), rel=1e-12)
    assert made["000/A1g/0/0<J4>000/A1g/0/0"] * 0.8 == approx(2 * own["000/A1g/0"], rel=0.01)  # 2E × the charge

    # A state whose momentum is the opposite of its label is the state with the other label.
    reversed_momenta = exact_data(BOX, amplitude(TRUTH), [UP], PHOTON, W_DF, convention=Convention(momentum_sign=-1))
    assert reversed_momenta["001/A1/0/0<J3>000/A1g/0/0"] == approx(own["00-1/A1/0/0<J3>000/A1g/0/0"])


@pytest.mark.slow
def test_a_fit_recovers_the_truth_and_says_how_it_read_the_data(analysis):
    result = analysis.fit()
    assert result.parameters == pytest.approx(TRUTH, rel=1e-5) and result.chi2 < 1e-6 and not result.notes
    assert result.data == approx([analysis.ensembles[0].samples[name][0] for name in result.labels])
    assert "Euclidean components; states of norm 2E L^3; Z(J0) = 0.8; Z(Js) = Z_s; the combinations" in str(result)
    (record,) = json.loads(jaxff.io.to_json(result))["record"]["ensembles"]
    assert Convention(**record["convention"]) == THEIRS["convention"]
    assert record["combinations"]["mixed"][UP] == {"re": 0, "im": 2}
    assert analysis.predictor(at=TRUTH)(TRUTH) == approx(result.data, rel=1e-6)


@pytest.mark.slow
def test_the_noise_of_the_energies_in_a_relativistic_norm_cancels(analysis, own):
    """The elements are so precise that their columns scatter mostly through the measured √(2E), which must drop out."""
    plain = centred(add_noise(own, noise=3e-4, energy_noise=0.003, samples=300), own)
    with_noisy_norm = by_hand({name: plain[name] for name in own})
    with_fixed_norm = by_hand({name: plain[name] if "<" in name else own[name] for name in own})
    # An analysis keeps its tables, so only a new one makes sure that this worker still has the programs for those.
    analysis.with_samples(analysis.ensembles[0].samples).fit()
    with compilations() as compiled:
        result = analysis.with_samples(Samples(with_noisy_norm, "bootstrap", first_row_central=True)).fit()
    expected = [np.std(with_fixed_norm[name][1:], ddof=1) for name in list(with_fixed_norm)[3:]]
    assert result.errors[3:] == approx(expected, rel=0.01) and not compiled


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is poor")
def test_other_factors_and_weights_compile_nothing(analysis):
    samples = analysis.ensembles[0].samples
    analysis_of(samples).fit(errors="linear")  # This worker may have let go of the programs of `analysis`.
    options = {
        "convention": Convention("euclidean", "relativistic", momentum_sign=-1, sites=3),
        "renormalisation": {"Js": "Z_s"},
        "combinations": SUMS | {"mean": {UP: 0.25, BACK: -0.75}},
    }
    with compilations() as compiled:
        result = analysis_of(samples, **options).fit(fixed=["a", "c", "Z_s"], errors="linear")
    assert not compiled and "no factor for J0" in result.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sums", "message"),
    [
        ({"mean": {UP: 0.5, BACK: 0.5}}, r"the model of im\(mean\) vanishes"),
        ({"mixed": dict(zip(SUMS["mixed"], (1j, 2), strict=True))}, r"the model of re\(mixed\) is purely imaginary"),
    ],
)
def test_a_poor_fit_names_a_column_that_has_no_model(analysis, sums, message):
    with pytest.warns(RuntimeWarning, match=message):
        analysis_of(analysis.ensembles[0].samples, combinations=SUMS | sums).fit(errors="linear")


@pytest.mark.slow
def test_the_sign_of_a_state_is_found_in_combinations(analysis):
    samples = analysis.ensembles[0].samples
    turned = ["001/A1/0<Jt>000/A1g/1", "im(mean)", "re(mixed)", "im(mixed)"]
    flipped = samples.assign({name: -samples[name] for name in turned}).select(samples.names[:-1])
    options = {
        "renormalisation": {"J0": 0.8, "Js": 0.7},
        "combinations": {name: SUMS[name] for name in ("mean", "mixed")},
    }
    found = find_signs(Ensemble(BOX, flipped, current=PHOTON, **THEIRS | options), amplitude(TRUTH))
    assert found.samples.rows == approx(samples.rows[:, :-1]) and not found.conflicts
    assert found.signs["001/A1/0/0"] == found.signs["00-1/A1/0/0"] == -found.signs["000/A1g/0/0"]

    # In the fit, the state 000/A1g/0 is turned. The column "parts", which no sign multiplies, does not hold it.
    # The fitted Z of the spatial components then runs away, which must not be taken for a combination that cancels.
    with pytest.raises(ValueError, match="other sign of the state 000/A1g/0/0,"):
        analysis.with_samples(samples.assign({name: -samples[name] for name in turned[1:]})).fit(errors="linear")


@pytest.mark.slow
def test_the_phase_of_a_state_is_found_in_combinations(own):
    exact = by_hand(own)
    values = {"mean": 1j * exact["im(mean)"], "mixed": exact["re(mixed)"] + 1j * exact["im(mixed)"]}
    columns = {name: exact[name] for name in LEVELS}
    for name, value in values.items():
        columns |= {f"re({name})": (value * np.exp(0.7j)).real, f"im({name})": (value * np.exp(0.7j)).imag}
    options = {"renormalisation": {"J0": 0.8, "Js": 0.7}, "combinations": {name: SUMS[name] for name in values}}
    ensemble = Ensemble(BOX, centred(add_noise(columns, noise=0.03), columns), current=PHOTON, **THEIRS | options)
    found = find_phases(ensemble, amplitude(TRUTH), W_DF)
    assert found.phases == pytest.approx({"000/A1g/0/0": 0, "001/A1/0": 0.7}, abs=1e-6)
    assert found.samples["im(mean)"][0] == approx(exact["im(mean)"])


@pytest.mark.slow
def test_the_points_of_a_form_factor_do_not_depend_on_the_convention(analysis, own):
    result = analysis.fit(errors="linear")
    (ensemble,) = analysis.ensembles
    data = list(Fitted([ensemble], ensemble, analysis._model.given, result, None).every_datum())
    alone = [datum for datum in data if not datum.label.part]
    assert [datum.model for datum in alone] == approx([own[str(datum.label)] for datum in alone], rel=1e-5)
    assert len(alone) == 2 and {datum.heading for datum in data} == set(result.labels[3:])


@pytest.mark.slow
def test_production_from_the_vacuum_and_from_a_particle_at_measured_energies():
    rho = Amplitude({1: jaxff.BreitWigner(2.8, 6.0)})

    def sources(p):
        return [jaxff.Timelike(p["f"]), jaxff.Photoproduction(p["g"], particle="pi")]

    truth = {"f": 0.02, "g": 0.05}
    columns = ["001/E/0/0<J1>vac", "001/E/0/1<J2>vac", "001/E/0/0<J2>pi@000", "001/E/0/1<J0>pi@100"]
    model = {"sources": sources(truth), "particles": {"pi": 1.1}}
    own = exact_data(BOX, rho, columns, **model)
    volume = 2 * total_momentum(own["001/E/0"], (0, 0, 1), 6)[0] * 6**3
    at_rest, moving = (np.sqrt(volume * 2 * total_momentum(1.1, d, 6)[0] * 6**3) for d in ((0, 0, 0), (1, 0, 0)))
    exact = {
        "001/E/0": own["001/E/0"],
        "im(rows)": -np.sqrt(volume) * (own[columns[0]] + own[columns[1]]) / 2,
        f"im({columns[2]})": -at_rest * own[columns[2]],
        "001/E/0/1<J4>pi@100": moving * own[columns[3]],
    }
    options = {"convention": THEIRS["convention"], "combinations": {"rows": dict.fromkeys(columns[:2], 0.5)}}
    assert exact_data(BOX, rho, list(exact), **model, **options) == pytest.approx(exact) and all(exact.values())
    ensemble = Ensemble(BOX, centred(add_noise(exact, noise=0.03), exact), particles={"pi": 1.1}, **options)
    fit = Analysis(ensemble, {"f": 0.01, "g": 0.01}, amplitude=rho, sources=sources, elements_at="measured").fit()
    assert fit.parameters == pytest.approx(truth, rel=1e-7)

    # Reversing all momenta turns the rows x and y over, and leads to the elements of the opposite labels.
    opposite = ["00-1/E/0/0<J1>vac", "00-1/E/0/0<J2>pi@000"]
    assert jaxff.groups.rotation("00-1")[0].tolist() == [1, 0, 0]  # There row 0 is x too.
    expected = -np.array(list(exact_data(BOX, rho, opposite, **model).values())[1:])
    mirrored = exact_data(BOX, rho, columns[::2], **model, convention=Convention(momentum_sign=-1))
    assert list(mirrored.values())[1:] == approx(expected)
