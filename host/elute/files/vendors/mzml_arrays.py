"""Decodes the controlled-vocabulary terms and the binary arrays of mzML elements."""

import base64
import zlib
from xml.etree.ElementTree import Element

import numpy as np

from elute.files.text.labels import is_signal_unit, normalize_time_unit
from elute.model.errors import InputError
from elute.model.method import MAX_POINTS
from elute.model.parameters import format_parameter
from elute.model.trace import Floats
from elute.model.units import get_conversion_factor

# Accessions in the PSI-MS vocabulary and in the Unit Ontology.
TIME_ARRAY = "MS:1000595"
INTENSITY_ARRAY = "MS:1000515"
MASS_ARRAY = "MS:1000514"
WAVELENGTH_ARRAY = "MS:1000617"
_ZLIB = "MS:1000574"
_UNCOMPRESSED = "MS:1000576"
_TYPES = {"MS:1000521": "<f4", "MS:1000523": "<f8", "MS:1000519": "<i4", "MS:1000522": "<i8"}
_TIME_UNITS = {"UO:0000010": "s", "UO:0000031": "min", "UO:0000028": "ms", "UO:0000032": "h"}
_SIGNAL_UNITS = {"MS:1000131": "counts", "MS:1000814": "cps", "UO:0000269": "AU"}

Terms = dict[str, Element]  # by accession
TermGroups = dict[str, Terms]  # by the id of the referenceableParamGroup


def collect_terms(element: Element, groups: TermGroups) -> Terms:
    """Return the terms in `element` and its descendants, and in the groups they refer to."""
    terms = {term.get("accession", ""): term for term in element.iterfind(".//{*}cvParam")}
    for reference in element.iterfind(".//{*}referenceableParamGroupRef"):
        terms = groups.get(reference.get("ref", ""), {}) | terms
    return terms


def get_seconds_per_unit(term: Element) -> float:
    unit = _TIME_UNITS.get(term.get("unitAccession", ""))
    unit = unit or normalize_time_unit(term.get("unitName", ""))
    if not unit:
        raise InputError("the mzML file states no time unit. Convert it again.")
    return get_conversion_factor(unit, "s")


def get_signal_unit(term: Element) -> str | None:
    if unit := _SIGNAL_UNITS.get(term.get("unitAccession", "")):
        return unit
    unit_name = term.get("unitName", "")
    return unit_name if is_signal_unit(unit_name) else None


def decode_array(element: Element, accession: str, groups: TermGroups) -> tuple[Floats, Element]:
    """Return the values of the array of type `accession`, and the term that gives their unit."""
    for array in element.iterfind(".//{*}binaryDataArray"):
        terms = collect_terms(array, groups)
        if accession not in terms:
            continue
        is_numpress = any("umpress" in term.get("name", "") for term in terms.values())
        if is_numpress or not (_ZLIB in terms or _UNCOMPRESSED in terms):
            raise InputError(
                "its arrays use an unsupported compression, such as Numpress. Convert it with "
                "zlib only."
            )
        data = base64.b64decode(array.findtext("{*}binary", ""))
        if data and _ZLIB in terms:
            decompressor = zlib.decompressobj()
            data = decompressor.decompress(data, 8 * MAX_POINTS)
            if not decompressor.eof:
                raise InputError(f"an array is damaged, or has over {MAX_POINTS:,} points.")
        (dtype,) = (dtype for term, dtype in _TYPES.items() if term in terms)
        return np.frombuffer(data, dtype).astype(float), terms[accession]
    raise InputError(
        f"the channel has no intensities. Select another with {format_parameter('channel')}."
    )
