"""Reports and pictures in GeV and fm, and the formats of a report."""

import csv
import io
import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import scaling
from helpers import approx
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxff
from jaxff import Amplitude, Box, BreitWigner, Channel, fitting, plot
from jaxff._data.units import MILLIBARN, Spacing, factor_to, gev
from jaxff.fitting import Estimate, Samples
from jaxff.fitting._results import names
from jaxff.fitting._results.curves import Curve
from jaxff.fitting._results.latex import as_comments, escaped
from jaxff.plot._curves import draw_curve

HBAR_C = 0.1973269804
LEVELS = ["000/T1u/0", "000/T1u/1", "001/E/0", "001/E/1"]
ENSEMBLE = r"=1+1 <b>$\bad_{%&#~^|"
PARAMETER = "@g_ρ$x$<i>"
CHANNEL = r"π$\bad$<u>"
SPACINGS = {ENSEMBLE: (0.1, 0.002), "fine": (0.05, 0.002)}


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def test_the_error_of_the_spacing_is_that_of_drawing_it_at_random():
    rng = np.random.default_rng(0)
    a, x = rng.normal(0.09, 0.002, 10**5), rng.normal(40, 0.8, 10**5)
    for dimension, unit, drawn in ((1, "GeV", x * HBAR_C / a), (-2, "fm^2", x * a**2), (0, "", x)):
        found = Estimate(40.0, 0.8).physical((0.09, 0.002), dimension)
        assert (found.unit, found.error) == (unit, approx(drawn.std(), rel=0.01))
        assert found.value == approx(np.median(drawn), rel=1e-3)
        assert (found.statistical / found.value, found.scale / found.value) == approx([0.02, abs(dimension) / 45])
    pole = Estimate(0.4 - 0.03j, 0.003 + 0.0008j).in_mev((HBAR_C, 0.01 * HBAR_C))
    assert (pole.value, pole.error) == approx([400 - 30j, 5 + 0.73**0.5 * 1j])
    assert pole._in_parts() == "400.0(3.0)(4.0) - 30.00(80)(30)i"
    assert factor_to(MILLIBARN, Spacing(HBAR_C, 0)) == approx(0.3893794, rel=1e-6)  # (ħc)² in GeV² mb


@pytest.mark.parametrize("bad", [0, -0.1, np.inf, (0.1, -1e-3), (0.06, 0.09), (0.1, np.nan), [0.1], "0.1", (True, 0)])
def test_a_bad_spacing_is_refused(bad):
    with pytest.raises(ValueError, match="spacing = "):
        Estimate(1.0, 0.1).in_mev(bad)


def test_an_estimate_is_not_converted_twice():
    with pytest.raises(ValueError, match="in MeV already"):
        Estimate(1.0, 0.1).in_mev(0.1).in_mev(0.1)


@pytest.mark.parametrize("dimension", [0, 2])
def test_a_table_has_the_error_of_the_spacing_at_fixed_physical_momentum(dimension):
    Q2 = np.linspace(0, 0.2, 11)
    y = Estimate(1 / (1 + Q2 / 0.3), np.zeros(11))
    curve = Curve("F", "Q2", Q2, y, [], meaning=names.form_factor("F", "", dimension)).physical(Spacing(0.1, 1e-4))
    above, below = ((HBAR_C / a) ** dimension / (1 + curve.x * (a / HBAR_C) ** 2 / 0.3) for a in (0.1001, 0.0999))
    assert curve.y.error == approx(np.abs(above - below) / 2, rel=0.01, abs=1e-15)


def test_a_cross_section_is_on_a_log_axis_and_moves_with_its_threshold():
    above = 0.1 * np.linspace(0.02, 1, 20) ** 2
    y = Estimate(above**-0.5, np.zeros(20))
    curve = Curve("sigma", "E", 2 + above, y, [], np.zeros(0), names.cross_section(""), origin=2.0)
    physical = curve.physical(Spacing(0.1, 0.001))
    assert physical.y.scale == approx(0.015 * physical.y.value)  # σ ∝ a² (a ΔE)^(−1/2)
    draw_curve(ax := Figure().subplots(), curve, "", Spacing(0.1, 0.001))
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", r"$\sigma$ (mb)") and curve.extrapolated.all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scalar", "scalar of dimension 3", "neutral scalar"])
def test_the_same_physics_in_another_unit_gives_the_same_numbers(name):
    """`python tests/scaling.py` does this for every kind of current."""
    differences = scaling.differences(name)
    assert len(differences) > 5 and max(differences.values()) < 1e-9


@pytest.mark.slow
def test_a_form_factor_shows_where_its_data_lie():
    case = scaling.scalar(1.0)._replace(capture=False)
    case.columns.update({"002/A1/0": 2.5, "002/A1/0<J>000/A1g/0": 1.0})
    report = scaling.report_without_a_fit(case, Spacing(0.1, 0.002))
    momenta = 2 * np.pi / 6 * np.array([1, 2])
    Q2 = (momenta**2 - (np.hypot([2.4, 2.5], momenta) - 2.3) ** 2) * (HBAR_C / 0.1) ** 2

    curve = report.poles[0].physical_form_factors["scalar"]
    is_outside = (curve.x < Q2[0]) | (curve.x > Q2[1])
    assert curve.measured == approx(Q2) and 0 < is_outside.sum() < len(curve.x)
    (saved,) = json.loads(jaxff.io.to_json(report))["poles"][0]["form_factors"]
    assert saved["extrapolated"] == is_outside.tolist() and saved["physical"]["measured"] == approx(Q2)
    assert str(report).count("extrapolated") == is_outside.sum()
    assert "Q^2 = 0 is an extrapolation" in report.to_text(long=False) and "mass dimension 4" in str(report)

    ax = plot.panel(report, "scalar")
    (ticks,) = (line for line in ax.lines if "of the data" in line.get_label())
    spans = [ax.transData.inverted().transform(patch.get_window_extent())[:, 0] for patch in ax.patches]
    assert ticks.get_xdata() == approx(Q2) and np.ravel(spans) == approx([0, *Q2, curve.x[-1]], abs=1e-9)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$Q^2$ (GeV$^{2}$)", r"$F_{\mathrm{scalar}}$ (GeV$^{2}$)")


@pytest.mark.slow
def test_the_picture_has_the_form_factors_that_the_report_prints(report):
    curve = Curve("F", "Q2", np.linspace(0, 1, 3), Estimate(np.ones(3), np.zeros(3)), [])
    section = replace(report.poles[0], form_factors=dict.fromkeys(["axial_A", "G_A_A", "scalar"], curve))
    assert plot.panel_names(replace(report, poles=[section])) == ["amplitude", "G_A_A", "scalar", "poles", "pulls"]


@pytest.fixture(scope="module")
def analysis():
    """One box and its levels, in the lattice units of two spacings. The model's mass is in GeV."""

    def box(k):
        return Box(6 / k, channels=[Channel(k, k, name=CHANNEL)])

    def amplitude(p, row):
        return Amplitude({1: BreitWigner(p["mass"] * row["a"] / HBAR_C, p[PARAMETER])})

    true = {"mass": 2.8 * HBAR_C / 0.1, PARAMETER: 6.0}
    exact = fitting.exact_data(box(1.0), amplitude(true, {"a": 0.1}), LEVELS)
    samples = fitting.add_noise(exact, energy_noise=3e-3, samples=63)
    ensembles = []
    for name, (a, _) in SPACINGS.items():
        scaled = Samples({level: samples[level] * a / 0.1 for level in LEVELS}, "bootstrap", first_row_central=True)
        ensembles.append(fitting.Ensemble(box(a / 0.1), scaled, name=name, constants={"a": a}, inelastic=31 * a))
    return fitting.Analysis(ensembles, true, amplitude=amplitude, spacing=SPACINGS)


@pytest.fixture(scope="module")
def report(analysis):
    with pytest.warns(RuntimeWarning, match="inelastic threshold"):
        return analysis.report(analysis.fit(errors="linear"))


def rows_of(report):
    return list(csv.DictReader(io.StringIO(report.to_csv())))


@pytest.mark.slow
def test_ensembles_in_different_units_give_one_pole_and_one_picture(analysis, report):
    other = analysis.report(report.result, ensemble=1)
    coarse, fine = (x.poles[0].physical_quantities for x in (report, other))
    assert report.poles[0].quantities["mass"].value == approx(2 * other.poles[0].quantities["mass"].value)
    for name, x in coarse.items():
        assert (x.value, x.statistical, 2 * x.scale) == approx(
            [fine[name].value, fine[name].statistical, fine[name].scale]
        )

    levels = [float(row["value"]) for row in rows_of(report) if (row["column"], row["unit"]) == ("data", "GeV")]
    in_gev = analysis.ensembles[0].energies[0] * HBAR_C / 0.1
    assert levels == approx([*in_gev, *in_gev])
    assert [float(row["value"]) for row in rows_of(report) if row["column"] == "L"] == approx([0.6, 0.6])
    for shown in (report, other):
        ax = plot.panel(shown, "amplitude")
        for points in ax.containers:
            e, delta = points.lines[0].get_data()
            assert e.astype(float) == approx(in_gev)
            assert np.interp(in_gev, *ax.lines[0].get_data()) == approx(delta.astype(float), abs=8)
        assert ax.get_xlabel() == r"$E^\star$ (GeV)" and len(ax.containers) == 2
    assert "give a spacing for each" in str(analysis.report(report.result, spacing=0.1))
    with pytest.raises(ValueError, match="one for each of"):
        analysis.report(report.result, spacing={"fine": 0.05})


@pytest.mark.slow
def test_a_report_leads_with_its_results_and_hides_no_warning(analysis, report):
    short, long = str(report), report.to_text(long=True)
    assert (
        short.index("pole of")
        < short.index("chi2/dof")
        < short.index("warning")
        < short.index("parameters, in lattice")
    )
    assert "pull" not in short and all(label in long for label in report.result.labels)
    assert str(analysis.report(report.result, long=True)) == long
    comparison = fitting.compare({"one": report, "two": report})
    for tables in (report, comparison):
        for text in (str(tables), tables.to_latex(), tables.to_html(), tables.to_csv(long=False)):
            assert (
                text.count("above the inelastic threshold") == len(report.warnings) * (1 + (tables is comparison)) > 0
            )
    # The two models share the spacing, so an average does not shrink its error.
    averaged, own = (x.physical_quantities["mass"] for x in (comparison.poles()[0], report.poles[0]))
    assert (*averaged, averaged.scale) == approx([*own, 0.02 * own.value]) and f"{own}" in str(comparison)
    with pytest.raises(ValueError, match="need the lattice spacing"):
        fitting.compare({"one": report.result}).poles({"one": [report.poles[0].pole]})[0].physical_quantities  # noqa: B018


@pytest.mark.slow
def test_json_keeps_lattice_units_and_adds_physical_ones(report):
    saved = json.loads(jaxff.io.to_json(report))
    mass, e = saved["poles"][0]["mass"], saved["physical"]["matches"][0]["e"]
    assert (saved["spacing"], saved["spacing_error"], report.spacing) == (0.1, 0.002, 0.1)
    assert mass["value"] == approx(2.78, abs=0.03) and e == approx(saved["matches"][0]["e"] * HBAR_C / 0.1)
    assert mass["physical"]["error"] == approx(np.hypot(mass["error"], 0.02 * mass["value"]) * HBAR_C / 0.1)
    assert mass["MeV"]["value"] == approx(1000 * mass["physical"]["value"])


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, text):
        self.texts.append(text)


@pytest.mark.slow
def test_names_stay_text_in_each_format(report):
    page = Page(report.to_html(long=True))
    assert {ENSEMBLE, PARAMETER} <= set(page.texts) and f"pole of {CHANNEL} 1P1 on sheet 2" in page.texts
    assert "u" not in page.tags and report._repr_html_() == report.to_html()

    texts = [row[key] for row in rows_of(report) for key in ("table", "by", "row", "column", "unit", "text")]
    assert {f"'{ENSEMBLE}", f"'{PARAMETER}"} <= set(texts) and not any(x.startswith(tuple("=+-@")) for x in texts)

    latex = report.to_latex(long=True)
    assert latex.isascii() and r"\bad" not in latex and r"@g\_$\rho$\$x\$\textless{}i\textgreater{} & $" in latex
    bare = re.sub(r"\\[#$%&_{}]", "", latex.split("\n", 1)[1])
    assert not set("%#~") & set(bare) and bare.count("{") == bare.count("}")
    assert not set("_^") & set("".join(bare.split("$")[::2]))  # outside mathematics
    tables = re.findall(r"(?s)\\begin{tabular}{(\w+)}(.*?)\\end{tabular}", bare)
    assert len(tables) == 5
    for columns, body in tables:
        assert {row.count("&") for row in body.split(r"\\")[:-1]} == {len(columns) - 1}

    plot.fit(report).draw_without_rendering()  # As mathematics, these names would raise.


def test_latex_spells_out_what_it_lacks():
    assert escaped("χ² of Lüscher's K̃") == r"$\chi {}^{2}$ of L\"{u}scher's \~{K}"
    assert escaped("[a--b\n\n中^^5c") == r"{[}a-{}-b  (U+4E2D)\textasciicircum{}\textasciicircum{}5c"
    assert as_comments(["a\r\n\\input b"]).splitlines() == [r"% a\r\n\\input b"]
    assert gev(-1).latex == "GeV$^{-1}$"


@pytest.mark.slow
def test_a_panel_fits_a_column(report, tmp_path):
    assert plot.panel_names(report) == ["amplitude", "poles", "pulls"]
    wordy = replace(report, result=replace(report.result, labels=tuple(3 * x for x in report.result.labels)))
    wordy = replace(wordy, _fitted=report._fitted._replace(result=wordy.result))
    for shown, name in [*((report, name) for name in plot.panel_names(report)), (wordy, "pulls")]:
        ax = plot.panel(shown, name)
        ax.figure.draw_without_rendering()
        drawn = ax.figure.get_tightbbox()
        assert ax.figure.get_figwidth() == 3.4 and 0 <= drawn.x0 < drawn.x1 <= 3.4 and drawn.y0 >= 0
        assert min(text.get_fontsize() for text in [*ax.get_xticklabels(), *ax.get_yticklabels(), ax.xaxis.label]) >= 7
    with pytest.raises(ValueError, match="choose from 'amplitude', 'poles'"):
        plot.panel(report, "charge")


@pytest.mark.slow
def test_the_command_and_its_file_publish(cli, tmp_path):
    path = jaxff.examples.write("rho", tmp_path / "demo", samples=63)
    text = path.read_text().replace('plot = "fit.png"', 'report = "table.tex"\npanels = "fit.svg"')
    path.write_text("spacing = [0.7, 0.01]\nlong = true\n" + text)
    code, out, _ = cli("fit", path)
    assert code == 0 and "a = 0.7000(100) fm" in out and "L7: 001/E/1" in out
    assert {file.name for file in path.parent.glob("*.svg")} == {
        f"fit-{x}.svg" for x in ("amplitude", "poles", "pulls")
    }
    assert path.with_name("table.tex").read_text().startswith("% jaxff fit report, format version 2\n")

    path.write_text(text.replace("panels", "# panels"))
    flags = [f"--spacing=L{L}=0.5,0.02" for L in (5, 6, 7)]
    code, out, _ = cli("fit", path, *flags, "--report", "a.CSV")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "a.CSV").read_text())))
    assert code == 0 and "pull" not in out and "format version 2" in rows[0]["text"] and "jaxff" in rows[-1]["text"]
    assert (rows[1]["row"], rows[1]["unit"]) == ("mass", "GeV")
    assert (float(rows[1]["value"]), float(rows[1]["scale"])) == approx([1.097, 0.0439], rel=3e-3)
    for flag, message in (("0.1(2)", "write a in fm"), ("0.1,0.2", "error of a"), ("L5=0.1", "one for each")):
        code, _, said = cli("fit", path, "--spacing", flag)
        assert code == 2 and message in said
