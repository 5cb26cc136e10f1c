"""Text and XML as producers and users save them."""

from __future__ import annotations

import codecs
import io
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import MAX_TEXT_BYTES, MAX_XML_BYTES, MAX_XML_ELEMENTS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_XML_DEPTH = 100


def decode(data: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or a Western code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and on the micro sign, so a wrong guess only touches names.
        text = data.decode(encoding or "cp1252", errors="replace")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    return text.replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ").rstrip("\0\x1a")


def read_text(file: File) -> str:
    return decode(file.read(MAX_TEXT_BYTES))


def read_xml(file: File) -> Element:
    """The root element, with namespaces dropped. Entities are refused, never expanded."""
    data = file.read(MAX_XML_BYTES)
    too_large = CmlptrError(
        f"{file} has over {MAX_XML_ELEMENTS} elements and attributes, or nests them over"
        f" {_MAX_XML_DEPTH} deep; check that it is the product's metadata"
    )
    if data.count(b"<") - data.count(b"</") + data.count(b"=") > MAX_XML_ELEMENTS:
        raise too_large
    depth = 0
    try:
        for event, element in iterparse(io.StringIO(decode(data).lstrip()), ("start", "end")):
            depth += 1 if event == "start" else -1
            if depth > _MAX_XML_DEPTH:
                raise too_large
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise CmlptrError(
            f"{file} declares XML entities, which no product uses; get the original file"
        ) from None
    except ParseError as error:
        raise CmlptrError(f"{file} is not whole XML ({error}); download it again") from None
    return element


def number(text: object, file: object, what: str) -> float:
    """A finite number that a product's metadata must hold."""
    try:
        value = float(str(text))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        found = "no" if text is None else f"{str(text)[:40]!r} as its"
        raise CmlptrError(f"{file} has {found} {what}; get the original file")
    return value
