"""Detects formats that Elute does not read, and explains how to export each."""

from elute.files.source import OLE_MAGIC, Channel, NotATraceError, SourceFile
from elute.model.errors import InputError

_ANDI_REMEDY = "In {}, export it as ANDI/AIA (.cdf) or as text."
_MZML_REMEDY = "Convert it to mzML with ProteoWizard's msconvert."
_UNPACK_REMEDY = "Unpack it first."

# Each entry is (signature, description, remedy). A signature is magic bytes, or else extensions,
# which apply only to a binary or XML file.
_RUN_FORMATS: tuple[tuple[bytes | tuple[str, ...], str, str], ...] = (
    (b"\x01\xa1F\0i\0n\0n\0i\0g\0a\0n", "a Thermo Xcalibur .raw file", _MZML_REMEDY),
    ((".raw",), "a TotalChrom or other system's .raw file", _ANDI_REMEDY.format("that software")),
    (b"\x11\x47\x11\x47", "a UNICORN .res file", "In UNICORN, export its curves as .asc or .csv."),
    (
        b"\x89HDF",
        "an HDF5 file, such as netCDF-4 or Allotrope ADF",
        "Export it as classic ANDI/AIA.",
    ),
    ((".wiff", ".wiff2"), "a Sciex .wiff file", _MZML_REMEDY),
    ((".mzxml", ".mzdata", ".baf", ".tdf"), "a mass spectrometer's file", _MZML_REMEDY),
    ((".qgd",), "a Shimadzu GC-MS file", _ANDI_REMEDY.format("GCMSsolution")),
    ((".lcd", ".gcd"), "a Shimadzu file in an older format", _ANDI_REMEDY.format("LabSolutions")),
    ((".cmbx", ".cmb"), "a Chromeleon archive", _ANDI_REMEDY.format("Chromeleon")),
    ((".prm",), "a Clarity chromatogram", _ANDI_REMEDY.format("Clarity")),
    ((".run", ".sms", ".xms"), "a Varian file", _ANDI_REMEDY.format("its workstation")),
    ((".dat",), "an EZChrom or other data system's own file", _ANDI_REMEDY.format("that software")),
    ((".rx", ".acaml"), "an OpenLab results file", "Specify the .dx file in the same directory."),
    ((".gaml", ".animl"), "a GAML or AnIML file", _ANDI_REMEDY.format("the software that made it")),
)
_OTHER_FORMATS: tuple[tuple[bytes | tuple[str, ...], str, str], ...] = (
    ((".ods", ".xlsb", ".numbers"), "a spreadsheet in another format", "Save it as .xlsx or CSV."),
    (OLE_MAGIC, "an old Excel workbook, or one with a password", "Save it as plain .xlsx or CSV."),
    (
        b"PK\x03\x04",
        "a zip archive",
        f"{_UNPACK_REMEDY} From UNICORN, export curves as .asc or .csv.",
    ),
    (b"\x1f\x8b", "compressed by gzip", _UNPACK_REMEDY),
    (b"%PDF", "a PDF report, with no raw signal", _ANDI_REMEDY.format("the data system")),
)


def _build_format_error(source: SourceFile) -> InputError | None:
    is_text = source.is_text and not source.head.lstrip().startswith("<")
    suffix = "" if is_text else source.path.suffix.lower()
    # In a directory listing, an unreadable run is an error, and any other file is skipped.
    for formats, error_type in ((_RUN_FORMATS, InputError), (_OTHER_FORMATS, NotATraceError)):
        for signature, description, remedy in formats:
            if (
                source.data.startswith(signature)
                if isinstance(signature, bytes)
                else suffix in signature
            ):
                return error_type(f"it is {description}, which Elute does not read. {remedy}")
    return None


def can_read(source: SourceFile) -> bool:
    """Return True if `source` is in a known unsupported format, so that no later reader tries
    it.
    """
    return _build_format_error(source) is not None


def list_channels(source: SourceFile) -> list[Channel]:
    """Raise the error that names the format of `source` and the way to export it."""
    raise _build_format_error(source) or NotATraceError("its format is not recognised.")
