"""Correlated fits of amplitudes and of W_df, and the poles and form factors that follow from them."""

from jaxff._data.element_convention import Convention
from jaxff._data.ensemble import Ensemble
from jaxff._data.helicity import helicity_weights
from jaxff._data.samples import Samples
from jaxff._form_factors.at_pole import form_factors, radii
from jaxff._form_factors.capture import capture_amplitude, capture_cross_section
from jaxff._form_factors.elements import pole_matrix_element
from jaxff._scattering.poles import Pole, find_pole, poles
from jaxff.fitting._analysis import Analysis
from jaxff.fitting._check_conventions import check_conventions
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._old_modules import keep_old_pickles_loading as _keep_old_pickles_loading
from jaxff.fitting._planning.forecast import forecast
from jaxff.fitting._planning.independent import independent_elements
from jaxff.fitting._planning.outcome import Forecast
from jaxff.fitting._predictor import Predictor
from jaxff.fitting._results.adapters import from_gvar, from_pyerrors, to_gvar, to_pyerrors
from jaxff.fitting._results.comparison import AveragedPole, Comparison, compare
from jaxff.fitting._results.report import Report, Section
from jaxff.fitting._results.result import Result
from jaxff.fitting._slips.outcome import ConventionCheck
from jaxff.fitting._solve.search import LocalMinimum
from jaxff.fitting._tools.phase_shifts import PhaseShifts, phase_shifts
from jaxff.fitting._tools.phases import Phases, find_phases
from jaxff.fitting._tools.signs import find_signs
from jaxff.fitting._tools.synthetic import add_noise, exact_data

_keep_old_pickles_loading()

__all__ = [
    "Analysis",
    "AveragedPole",
    "Comparison",
    "compare",
    "Convention",
    "ConventionCheck",
    "check_conventions",
    "Ensemble",
    "Estimate",
    "Forecast",
    "LocalMinimum",
    "PhaseShifts",
    "Phases",
    "Pole",
    "Predictor",
    "Report",
    "Result",
    "Samples",
    "Section",
    "add_noise",
    "capture_amplitude",
    "capture_cross_section",
    "exact_data",
    "find_phases",
    "find_pole",
    "find_signs",
    "forecast",
    "form_factors",
    "from_gvar",
    "from_pyerrors",
    "helicity_weights",
    "independent_elements",
    "phase_shifts",
    "pole_matrix_element",
    "poles",
    "radii",
    "to_gvar",
    "to_pyerrors",
]
