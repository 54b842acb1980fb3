"""What one cell holds: a number, something in a number's place, a unit or a name."""

from __future__ import annotations

import math
import re

MARKS = ".,"  # decimal marks

_NUMBER = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{other} ']\d{{2,3}})*[{other} ']\d{{3}}|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?",
        re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_SIMPLE = re.compile(r"-?\d{1,300}(\.\d+)?")  # most cells, which need no cleaning
_PLAIN = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-")
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    | dict.fromkeys("$€£¥₹")
    | {"\N{RIGHT SINGLE QUOTATION MARK}": "'"}
    | dict(zip("．，－％", ".,-%", strict=True))
)
_FRACTION = re.compile(r"(\d{1,15}) ?/ ?([1-9]\d{0,14})")
_MISSING = re.compile(
    r"[-+]?(nan|inf(inity)?|∞)|<?n[/.]?a\.?>?|null|none|nil|missing|unknown|pending|tb[acd]|not \w+"
    r"|[-–—.?]+|#{2,}|#\w+/\w+[!?]?|#\w+[!?]|err:\d+",
    re.IGNORECASE,
)
_STARTS_AS_A_NUMBER = re.compile(r"(about|approx\.?|ca?\.?|est\.?|[~≈<>]=?)? ?[-+(]?\.?\d", re.IGNORECASE)
_DATE_OR_TITLE = re.compile(r"\d+([-/.:])\d+\1\d+|(19|20)\d\d[- ]\w|\d+[.%] \w")
_UNIT = re.compile(
    r"[(\[]\D*(1[,. ]?|')?0*\D*[)\]]|(in )?([km]?([$€£¥₹]|eur|usd|gbp|chf|jpy|cny|[dsn][keo]k)[km]?|%|per ?cent"
    r"|euros?|dollars?|thousands|millions)|units?|probability|name|text|number|[kmc]?[gm]|[hst]",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(r"(\w+ )?id|idx|index|unnamed 0|no|nr|edge|key|year|month|day|date|time(stamp)?")
_NOTES = re.compile(r"(note|comment|remark|description)s?")


def as_number(cell: str, mark: str) -> float | None:
    """The cell's finite value, allowing for thousands, a currency sign, a per cent sign and (1) for -1."""
    if mark == "." and _SIMPLE.fullmatch(cell):
        return float(cell)
    text = cell.translate(_PLAIN).strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    divisor = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").strip()
    if not _NUMBER[mark].fullmatch(text):
        return None
    value = float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(mark, ".")) / divisor
    return value if math.isfinite(value) else None


def as_figure(cell: str, mark: str) -> float | None:
    """A number, or a fraction such as 2/3. Only some tables take those, since 2/3 may also be a date."""
    fraction = _FRACTION.fullmatch(cell)
    return int(fraction[1]) / int(fraction[2]) if fraction else as_number(cell, mark)


def is_number(cell: str) -> bool:
    return any(as_number(cell, mark) is not None for mark in MARKS)


def is_figure(cell: str) -> bool:
    return any(as_figure(cell, mark) is not None for mark in MARKS)


def is_missing(cell: str) -> bool:
    """Whether this is what people and programs write for a number that they lack, such as NA or #DIV/0!."""
    return bool(_MISSING.fullmatch(cell))


def is_meant_as_number(cell: str) -> bool:
    """Whether the cell is a number, a missing one, or a spoilt one such as 12.5 (est.)."""
    if is_figure(cell) or is_missing(cell):
        return True
    return bool(_STARTS_AS_A_NUMBER.match(cell.translate(_PLAIN))) and not _DATE_OR_TITLE.match(cell)


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell)) and not is_missing(cell.strip("()[]")) and not is_figure(cell)


def plain_name(cell: str) -> str:
    """In lower-case words, without a unit: both EffortCost and effort_cost (EUR) give 'effort cost'."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?<=.)[(\[].*", "", cell))
    return " ".join(re.findall(r"[^\W_]+", words.casefold()))


def names_identifiers(cell: str) -> bool:
    """Whether a column of this name counts or dates the rows."""
    return bool(_IDENTIFIER.fullmatch(plain_name(cell))) or cell == "#"


def names_notes(cell: str) -> bool:
    return bool(_NOTES.fullmatch(plain_name(cell)))
