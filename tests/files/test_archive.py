"""The check of an XML prolog."""

import pytest

import elute
from elute.files.archive import check_xml


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b'<?xml version="1.0" encoding="gb2312"?><!-- comment --><x/>',
        '<?xml version="1.0" encoding="utf-16"?><x/>'.encode("utf-16"),
        b"<x>" + b"<y/>" * 100_000,
        b"<x/>\0\0",
    ],
    ids=["empty", "multibyte encoding", "utf-16", "long", "padded"],
)
def test_xml_without_a_document_type_is_accepted(data):
    assert check_xml(data) is None


@pytest.mark.parametrize(
    "data",
    [
        b"<!DOCTYPE x><x/>",
        b"<!--" + b"." * 70_000 + b"--><!DOCTYPE x><x/>",
        b" " * 70_000 + b"<!DOCTYPE x><x/>",
        b"plain text",
    ],
    ids=["document type", "after a long comment", "after long whitespace", "not XML"],
)
def test_document_type_or_invalid_prolog_is_rejected(data):
    with pytest.raises(elute.InputError, match="DOCTYPE"):
        check_xml(data)
