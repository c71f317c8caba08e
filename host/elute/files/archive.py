"""Guards against zip archives and XML documents that expand to an excessive size."""

import io
import zipfile
from contextlib import suppress
from xml.etree import ElementTree

lazy from defusedxml import DefusedXmlException
lazy from defusedxml.ElementTree import DefusedXMLParser

from elute.files.source import MAX_FILE_MB, SourceFile, decode_bytes, translate_parse_errors
from elute.model.errors import InputError

_XML_SUFFIXES = (".xml", ".rels", ".acmd", ".acaml", ".xsd")
_MAX_PROLOG_BYTES = 1 << 16


class _RootDetector:
    """A parser target that records whether the root element has started."""

    has_root = False

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.has_root = True


def list_zip_members(source: SourceFile) -> list[str]:
    """Return the names of the members of `source`, or [] if it is not a zip archive."""
    if not source.data.startswith(b"PK\x03\x04"):
        return []
    with translate_parse_errors("archive or workbook"):
        return zipfile.ZipFile(io.BytesIO(source.data)).namelist()


def open_checked_zip(source: SourceFile) -> zipfile.ZipFile:
    """Open `source` as a zip archive, after checking its unpacked size and its XML members."""
    archive = zipfile.ZipFile(io.BytesIO(source.data))
    if sum(member.file_size for member in archive.infolist()) > MAX_FILE_MB * 10**6:
        raise InputError(f"it unpacks to over {MAX_FILE_MB} MB. Save the trace alone, as CSV.")
    for name in archive.namelist():
        with archive.open(name) as member:
            head = member.read(_MAX_PROLOG_BYTES)
        if name.lower().endswith(_XML_SUFFIXES) or head.lstrip().startswith((b"<?xml", b"<!")):
            check_xml(head)
    return archive


def check_xml(data: bytes) -> None:
    """Raise InputError unless `data` is blank or reaches its root element with no document type.

    Entities can be declared only in a document type, which precedes the root. Checking the prolog
    therefore makes the document safe for rainbow-api, openpyxl and the fast standard parser.
    """
    text = decode_bytes(data[:_MAX_PROLOG_BYTES]).lstrip()
    if not text and len(data) < _MAX_PROLOG_BYTES:
        return
    detector = _RootDetector()
    # An error after the start of the root is left to the parser that reads the document.
    with suppress(DefusedXmlException, ElementTree.ParseError):
        DefusedXMLParser(target=detector, forbid_dtd=True).feed(text)
    if not detector.has_root:
        raise InputError(
            "its XML is damaged or has a DOCTYPE declaration, which is not supported. Export it "
            "again."
        )


def parse_xml(data: bytes) -> ElementTree.Element:
    """Return the root element of the XML document `data`, after `check_xml`."""
    check_xml(data)
    return ElementTree.fromstring(data)
