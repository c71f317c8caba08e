"""Optical spectra in synthetic mzML files, laid out as ProteoWizard writes them."""

import base64

import numpy as np
import pytest

import elute

TIC = "MS:1000235"
PRESSURE = "MS:1003019"
MASS_ARRAY = "MS:1000514"
WAVELENGTH_ARRAY = "MS:1000617"
MASS_TIMES_S = [0.25, 1.25, 2.25]
OPTICAL_TIMES_S = [0, 0.5, 1, 1.5]


def format_term(accession, value="", unit=""):
    return f'<cvParam accession="{accession}" value="{value}" unitAccession="{unit}"/>'


def format_array(accession, values, unit="", compression="MS:1000576"):
    terms = format_term("MS:1000521") + format_term(compression) + format_term(accession, "", unit)
    encoded = base64.b64encode(np.array(values, "<f4").tobytes()).decode()
    return f"<binaryDataArray>{terms}<binary>{encoded}</binary></binaryDataArray>"


def format_spectrum(function, time_s, terms, axis_array, intensities):
    return (
        f'<spectrum id="function={function} process=0" defaultArrayLength="{len(intensities)}">'
        f"{terms}{format_term('MS:1000285', sum(intensities))}"
        f"<scanList><scan>{format_term('MS:1000016', time_s / 60, 'UO:0000031')}</scan></scanList>"
        f"{axis_array}{format_array('MS:1000515', intensities, 'MS:1000131')}</spectrum>"
    )


def format_mass_spectra():
    terms = format_term("MS:1000511", 1)
    masses = format_array(MASS_ARRAY, [254, 300])
    return "".join(
        format_spectrum(1, time_s, terms, masses, [1000, index])
        for index, time_s in enumerate(MASS_TIMES_S)
    )


def format_optical_spectra(axis=MASS_ARRAY, extra_terms="", function=2, **array_options):
    terms = format_term("MS:1000804") + extra_terms
    wavelengths = format_array(axis, [209.953, 253.953], **array_options)
    return "".join(
        format_spectrum(function, time_s, terms, wavelengths, [-index, 10 * function + index])
        for index, time_s in enumerate(OPTICAL_TIMES_S)
    )


def format_chromatogram(name, accession, times_s):
    return (
        f'<chromatogram id="{name}">{format_term(accession)}'
        f"{format_array('MS:1000595', times_s, 'UO:0000010')}"
        f"{format_array('MS:1000515', [7] * len(times_s))}</chromatogram>"
    )


def format_run(*elements):
    return f"<mzML><run>{''.join(elements)}</run></mzML>"


@pytest.mark.parametrize(
    ("axis", "extra_terms"),
    [(MASS_ARRAY, ""), (MASS_ARRAY, format_term("MS:1000511", 0)), (WAVELENGTH_ARRAY, "")],
)
def test_optical_spectra_give_wavelengths_and_no_ion_current(read_text, axis, extra_terms):
    text = format_run(format_optical_spectra(axis, extra_terms), format_mass_spectra())
    tic = read_text(text)
    assert tic.channel == "TIC of MS1"
    assert list(tic.signal) == [1000, 1001, 1002]
    absorbance = read_text(text, channel=254)
    assert absorbance.channel == "253.953 nm"
    assert list(absorbance.signal) == [20, 21, 22, 23]
    assert list(absorbance.time_s) == pytest.approx(OPTICAL_TIMES_S)


def test_a_stored_tic_that_includes_optical_spectra_is_not_used(read_text):
    stored = format_chromatogram("TIC", TIC, sorted(MASS_TIMES_S + OPTICAL_TIMES_S))
    text = format_run(format_optical_spectra(), format_mass_spectra(), stored)
    assert list(read_text(text, channel="TIC").signal) == [1000, 1001, 1002]


def test_a_stored_tic_of_mass_spectra_alone_is_the_default(read_text):
    stored = format_chromatogram("TIC", TIC, MASS_TIMES_S)
    text = format_run(format_optical_spectra(), format_mass_spectra(), stored)
    assert read_text(text).channel == "TIC"


def test_without_mass_spectra_the_default_is_a_wavelength(read_text):
    stored = format_chromatogram("TIC", TIC, OPTICAL_TIMES_S)
    pressure = format_chromatogram("System Pressure", PRESSURE, MASS_TIMES_S)
    assert read_text(format_run(format_optical_spectra(), stored, pressure)).channel == "209.953 nm"


def test_two_optical_detectors_have_separate_channels(read_text):
    text = format_run(format_optical_spectra(function=2), format_optical_spectra(function=3))
    assert list(read_text(text, channel="253.953 nm #2").signal) == [30, 31, 32, 33]


def test_a_wavelength_that_a_spectrum_lacks_is_a_missing_value(read_text):
    wavelengths = format_array(MASS_ARRAY, [253.953])
    short = format_spectrum(2, 2, format_term("MS:1000804"), wavelengths, [24])
    text = format_run(format_optical_spectra(), short)
    assert list(read_text(text, channel=254).signal) == [20, 21, 22, 23, 24]
    np.testing.assert_array_equal(read_text(text, channel=210).signal, [0, -1, -2, -3, np.nan])


def test_undecodable_optical_spectra_leave_the_tic_readable(read_text):
    text = format_run(format_optical_spectra(compression="MS:1002312"), format_mass_spectra())
    assert list(read_text(text).signal) == [1000, 1001, 1002]
    with pytest.raises(elute.InputError, match="Numpress"):
        read_text(text, channel="optical spectra")
