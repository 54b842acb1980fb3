"""A file's bytes as text."""

from __future__ import annotations

import codecs
import re
from typing import NamedTuple

from contract_lab.environments.spreadsheets.code_pages import likeliest_pages
from contract_lab.environments.spreadsheets.file import CsvFile

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    text: str
    doubt: str | None  # why the words may be garbled; digits and separators are the same in every code page


def decode(file: CsvFile) -> Text:
    data = file.contents()
    if data.startswith(_WORKBOOKS):
        raise file.refusal("this is a workbook or an archive; save the sheet as CSV.")
    if file.encoding is not None:
        text, doubt = _as_stated(data, file.encoding, file), None
    else:
        try:
            text, doubt = data.decode(_unicode_form(data)), None
        except UnicodeDecodeError:
            text, doubt = _in_a_code_page(data)
    if "\0" in text:
        raise file.refusal("this is not a text file; save the sheet as CSV.")
    return Text(re.sub(r"\r*\n|\r", "\n", text).strip("\N{ZERO WIDTH NO-BREAK SPACE}\x1a"), doubt)


def _as_stated(data: bytes, encoding: str, file: CsvFile) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise file.refusal(f"encoding={encoding!r} is unknown; give one such as utf-8, cp1251 or gbk.") from None
    except UnicodeError:
        raise file.refusal(f"it is not text in {encoding}; correct encoding, or set it to null.") from None


def _unicode_form(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) > len(data) / 4:  # in UTF-16, one byte of each digit is 0
        return "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    return "utf-8"


def _in_a_code_page(data: bytes) -> Text:
    data = data.removeprefix(codecs.BOM_UTF8)
    pages = likeliest_pages(data)
    text = data.decode(pages[0] if pages else "cp1252", errors="replace")
    if len(pages) == 1:
        return Text(text, None)
    found = f"may be in {' or '.join(pages)}" if pages else "is not UTF-8, and its code page is unclear"
    return Text(text, f"its text {found}; set encoding to its code page, or save it as UTF-8")
