"""`check_conventions` names a slip that was made by hand, names none in clean data, and its remedy mends the fit."""

import json
import warnings

import numpy as np
import pytest
from helpers import approx, compilations

import jaxff
from jaxff import Amplitude, Box, BreitWigner, Smooth
from jaxff._examples import EXAMPLES
from jaxff.fitting import Analysis, Convention, Ensemble, add_noise, check_conventions, exact_data

pytestmark = pytest.mark.slow

SIZES = (5, 6)
PHOTON = jaxff.VectorCurrent(jaxff.Monopole(2.8))
START = {"mass": 2.7, "coupling": 5.0, "PP:M": 0.0, "PP:Q": 0.0, "PP:T": 0.0}
B1, B2 = "011/B1/0", "011/B2/0"
CHARGE = "000/T1u/0/0<J0>000/T1u/0/0"
# This combination mixes two levels and two components, so that no factor on its column can stand for a slip.
TERMS = {"001/E/1/0<J0>000/T1u/0/0": 1.0, "001/E/0/0<J1>000/T1u/0/2": 0.5}


def rho(p):
    return Amplitude({1: BreitWigner(p["mass"], p["coupling"])})


def smooth(p):
    return Smooth({name: p[name] for name in p if ":" in name}, conserved=True)


@pytest.fixture(scope="module")
def exact():
    levels = {L: exact_data(Box(L, 1), rho({"mass": 2.8, "coupling": 6.0}), [B1, B2]) for L in SIZES}
    return {L: levels[L] | EXAMPLES["rho-form-factors"].exact(L) | {CHARGE: 1 / L**3} for L in SIZES}


def is_spatial(name):
    return "<J1>" in name


def two_energies(name, L, values):
    final, initial = (state.rpartition("/")[0] for state in (name.partition("<")[0], name.partition(">")[2]))
    momentum = 2 * np.pi / L if final.startswith("001") else 0
    return 2 * np.sqrt(np.hypot(values[final], momentum) * values[initial])


def analysis_of(exact, factor=lambda name, L: 1, *, seed=0, samples=300, exchanged=(), after=lambda s: s, **options):
    """Noisy data in which each element is multiplied by factor(heading, L)."""
    ensembles = []
    for L, values in exact.items():
        noisy = add_noise(values, noise=0.03, energy_noise=0.003, samples=samples, seed=10 * seed + L)
        noisy = noisy.assign({name: factor(name, L) * noisy[name] for name in values if "<" in name})
        noisy = noisy.assign({"sum": sum(weight * noisy[name] for name, weight in TERMS.items())})
        if L in exchanged:
            noisy = noisy.assign({B1: noisy[B2], B2: noisy[B1]})
        noisy = after(noisy.select([name for name in noisy.names if name != next(iter(TERMS))]))
        ensembles.append(
            Ensemble(Box(L, 1), noisy, current=PHOTON, combinations={"sum": TERMS}, name=f"L{L}", **options)
        )
    return Analysis(ensembles, START, amplitude=rho, smooth=smooth)


def said_by_fit(analysis):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            return "\n".join(analysis.fit(errors="linear").warnings)
        except ValueError as error:
            return str(error)


@pytest.fixture(scope="module")
def clean(exact):
    """The check of data without a slip. Undoing a slip has to lead back to its χ²."""
    return check_conventions(analysis_of(exact))


def named_row(check):
    (row,) = (row for row in check.rows if row.is_named)
    return row


def test_clean_data_have_no_suspect_and_the_chi2_of_their_fit(exact, clean):
    assert clean.suspect is None and clean.is_good and not clean.remedy and not clean.notes
    assert clean.rows[0].chi2 == approx(analysis_of(exact).fit(errors="linear").chi2, abs=0.02)
    assert {row.suspect for row in clean.rows} == {None, "scale", "spatial", "irreps", "signs"}
    assert all(row.slip in str(clean) for row in clean.rows)


def test_a_short_study(exact):
    """benchmarks/conventions.py has the long one. With 30 samples for 17 data, a plain χ² would raise false alarms."""
    for seed in range(1, 5):
        assert check_conventions(analysis_of(exact, seed=seed, samples=30)).suspect is None
    for seed in range(7, 9):
        check = check_conventions(analysis_of(exact, lambda name, L: 0.8, seed=seed))
        assert check.suspects == ("scale",) and abs(check.factor.value - 0.8) < 3 * check.factor.error < 0.04


@pytest.mark.parametrize(
    ("factor", "options", "suspects", "remedy"),
    [
        (lambda name, L, e: L**3, {}, ("scale",), 'Convention(norm="volume")'),
        (lambda name, L, e: L**-3, {}, ("scale",), "multiply the elements by L³"),
        (lambda name, L, e: 1, {"convention": Convention(norm="volume")}, ("scale",), "no convention"),
        (lambda name, L, e: L**3 * two_energies(name, L, e), {}, ("scale",), 'Convention(norm="relativistic")'),
        (lambda name, L, e: -1 if is_spatial(name) else 1, {}, ("spatial",), '{"J0": 1.0, "Js": -1.0}'),
        (lambda name, L, e: -1 if is_spatial(name) and L == 5 else 1, {}, ("spatial",), 'current="euclidean"'),
        (lambda name, L, e: -1 if name.startswith("001/A1/1") and L == 6 else 1, {}, ("signs",), "L6: 001/A1/1/0"),
        (
            lambda name, L, e: -(L**3) if is_spatial(name) else L**3,
            {},
            ("scale", "spatial"),
            'Convention(current="euclidean", norm="volume")',
        ),
    ],
)
def test_undoing_a_known_slip_gives_the_clean_fit_and_compiles_nothing(exact, clean, factor, options, suspects, remedy):
    check_conventions(analysis_of(exact))  # This worker may have let go of the programs of `clean`.
    analysis = analysis_of(exact, lambda name, L: factor(name, L, exact[L]), **options)
    with compilations() as compiled:
        check = check_conventions(analysis)
    assert tuple(sorted(check.suspects)) == suspects and remedy in check.remedy and check.is_good and not compiled
    # The combination mixes its terms in other proportions, which changes its χ² unless all have one factor.
    is_uniform = len({factor(name, 5, exact[5]) for name in TERMS}) == 1
    assert named_row(check).chi2 == approx(clean.rows[0].chi2, abs=0.1 if is_uniform else 8)


def test_a_z_applied_twice_shows_in_the_charge_and_its_remedy_mends_it(exact, clean):
    check = check_conventions(analysis_of(exact, renormalisation=0.75))
    (finding,) = check.findings
    assert (finding.suspect, finding.resembles, finding.remedy) == ("scale", "Z", "give renormalisation=1.0")
    assert [charge.measured.value for charge in check.charges] == approx(
        [0.75 * c.measured.value for c in clean.charges]
    )
    assert [charge.expected for charge in check.charges] == approx([1, 1], abs=0.02) and "must be" in str(check)
    # A fit with that factor as a parameter would reach the same χ², and so does one with the factor put in.
    mended = analysis_of(exact, renormalisation=0.75 / check.factor.value).fit(errors="linear")
    assert named_row(check).chi2 == approx(mended.chi2, abs=0.05)


def test_each_component_may_have_its_own_z_twice(exact):
    def blurred(samples):
        """No free factor applies to the combination, which has both kinds of component. So it gets a large error."""
        draws = np.random.default_rng(0).normal(size=len(samples))
        return samples.assign({"sum": samples["sum"][0] * np.r_[1, 1 + draws]})

    check = check_conventions(analysis_of(exact, renormalisation={"J0": 0.8, "Js": 0.6}, after=blurred))
    assert check.suspects == ("scale",) and check.remedy == "give renormalisation=1.0"


def test_an_anisotropy_in_one_ensemble_is_recognised(exact):
    check = check_conventions(analysis_of(exact, lambda name, L: 27 if L == 6 else 1))
    (finding,) = check.findings
    assert finding.ensembles == (1,) and "in L6" in finding.text and "ξ³" in finding.resembles
    assert "Convention(sites=2)" in finding.remedy


@pytest.mark.parametrize("kind", ["zero", "rounding", "noise"])
def test_the_real_part_of_euclidean_components(exact, kind):
    def with_noise(samples):
        draws = np.random.default_rng(1).normal(size=(len(samples.names), len(samples) + 1))
        draws[:, 1:] += draws[:, :1]
        pairs = zip(samples.names, draws, strict=True)
        return samples.assign({name: 2e-5 * row for name, row in pairs if is_spatial(name)})

    size = 1e-9 if kind == "rounding" else 0
    after = with_noise if kind == "noise" else lambda samples: samples
    analysis = analysis_of(exact, lambda name, L: size if is_spatial(name) else 1, after=after)
    check = check_conventions(analysis)
    assert check.suspects == ("spatial",) and "im(…)" in check.remedy
    if kind == "zero":
        assert "Take the imaginary part" in said_by_fit(analysis)


@pytest.mark.parametrize("sizes", [(5, 6), (6,)])
def test_exchanged_irreps_are_found_by_the_levels(exact, sizes):
    analysis = analysis_of(exact, exchanged=sizes)
    (finding,) = check_conventions(analysis).findings
    assert finding.suspect == "irreps" and finding.ensembles == tuple(map(SIZES.index, sizes))
    levels_alone = Analysis(analysis.ensembles, START, amplitude=rho, fixed=list(START)[2:])
    assert check_conventions(levels_alone).suspect == "irreps"
    for poor in (analysis, levels_alone):
        said = said_by_fit(poor)
        assert 'with_irreps("hadspec")' in said and "starts" not in said


def test_a_poor_model_is_not_blamed_on_a_slip(exact):
    for fixed in (["PP:M"], list(START)):
        check = check_conventions(analysis_of(exact), fixed=fixed)
        assert check.suspect is None and not check.is_good and "look at the model" in str(check)

    # A gross slip is named all the same, but not as the whole story.
    check = check_conventions(analysis_of(exact, lambda name, L: L**-3), fixed=["PP:M"])
    assert check.suspects == ("scale",) and not check.is_good and "still poor" in " ".join(str(check).split())

    # The charge shows a wrong scale whatever the model is.
    check = check_conventions(analysis_of(exact, lambda name, L: 0.7), fixed=["PP:M"])
    assert check.suspects == ("scale",) and not check.is_good and "by their charges" in check.findings[0].text


@pytest.mark.parametrize(
    ("factor", "advice"),
    [
        (lambda name, L: 0.8, "a Z that was applied twice"),
        (lambda name, L: L**3, 'Convention(norm="volume")'),
        (lambda name, L: -1 if is_spatial(name) else 1, "for a lower index"),
    ],
)
def test_a_poor_fit_advises_the_remedy_in_place_of_more_starts(exact, factor, advice):
    assert not said_by_fit(analysis_of(exact))
    analysis = analysis_of(exact, factor)
    with compilations() as compiled:
        said = said_by_fit(analysis)
    assert advice in said and "starts" not in said and not compiled


def test_a_good_fit_tries_nothing(exact, monkeypatch):
    monkeypatch.setattr("jaxff.fitting._fit.advice_for_fit", lambda *_: pytest.fail("the fit is good"))
    assert analysis_of(exact).fit(errors="linear").p_value > 0.05


def test_the_command_with_moduli_from_the_vacuum_and_a_fitted_z(cli):
    path = jaxff.examples.write("timelike", "demo")
    code, printed, _ = cli("check-conventions", path)
    assert code == 0 and printed.startswith("suspect: none") and "one factor on all elements is untestable" in printed
    assert "as without: spatial components turned over" in " ".join(printed.split())

    # The true Z is 0.8, so with Z held at 1 the data are those of a bare current.
    code, printed, _ = cli("check-conventions", path, "--fix", "Z", "--json")
    (finding,) = json.loads(printed)["findings"]
    assert finding["suspect"] == "scale" and finding["factor"]["value"] == approx(
        1.25, abs=3 * finding["factor"]["error"]
    )

    # No Z makes up for a norm that differs between the volumes.
    analysis = jaxff.io.load_analysis(path)
    samples = [
        own.samples.assign({name: own.box.L**1.5 * own.samples[name] for name in own.samples.names if "<" in name})
        for own in analysis.ensembles
    ]
    assert 'Convention(norm="volume")' in check_conventions(analysis.with_samples(samples)).remedy

    zeros = [own.assign({name: 0 * own[name] for name in own.names if "<" in name}) for own in samples]
    assert check_conventions(analysis.with_samples(zeros)).suspect == "spatial"


def test_only_an_analysis_can_be_checked(exact):
    with pytest.raises(TypeError, match="give the Analysis itself"):
        check_conventions(exact)
