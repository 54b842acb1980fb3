"""Read a YAML file as people save it, or say what is wrong with it and where."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from contract_lab.runner.stops import RefusalError

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 2**21, 32, 100_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_Base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_Base):
    """YAML 1.2's plain values: -.5 and 1e-3 are numbers, 010 is ten, and `no` is text."""

    yaml_implicit_resolvers: dict = {}  # noqa: RUF012


for _tag, _pattern in (
    ("null", r"~|null|Null|NULL|"),
    ("bool", r"true|True|TRUE|false|False|FALSE"),
    ("int", r"[-+]?\d+(_\d{3})*"),
    ("float", r"[-+]?(\.\d+|\d+\.?\d*)([eE][-+]?\d+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)"),
    ("merge", r"<<"),
):
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$", re.ASCII), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda loader, node: int(node.value))


def read_yaml(path: Path) -> tuple[Any, str | None]:
    """The file's content, and the package named by a `# @package` comment above it."""
    if path.stat().st_size > MAX_BYTES:
        raise RefusalError(
            f"{path}: the file is larger than {MAX_BYTES // 2**20} MB; load bulky data in a Python model."
        )
    text = _decode(path.read_bytes(), path)
    try:
        _check_events(text, path)
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        written = "".join(text.split("\n")[line : line + 1])
        hint = " Indent with spaces, not tabs." * ("\t" in written) + " Remove the ``` lines." * ("```" in written)
        raise RefusalError(f"{path}, line {line + 1}: this is not valid YAML ({error.problem}).{hint}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise RefusalError(f"{path}: this is not valid YAML ({' '.join(str(error).split())[:120]}).") from None
    if not isinstance(content, dict):
        raise RefusalError(f"{path}: the file holds no settings; write lines of the form `key: value`.")
    header = re.match(r"(?:[ \t]*(?:#.*|---.*|%.*)?\n)*", text + "\n")
    package = re.search(r"^[ \t-]*#[ \t]*@package[ \t]+(\S+)", header[0] if header else "", re.MULTILINE)
    return content, package[1] if package else None


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:  # UTF-16 with no mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding or not _could_be_cp1252(raw):
            raise RefusalError(f"{path}: the file is not text in UTF-8, UTF-16 or cp1252; save it as UTF-8.") from None
        text = raw.decode("cp1252", errors="replace")
    # A no-break space comes from pasting, and would silently become part of a key or a value.
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a")).replace("\N{NO-BREAK SPACE}", " ")


def _could_be_cp1252(raw: bytes) -> bool:
    """Western text has few accents in a row, and no UTF-8 sequences. Comments cannot change a result."""
    settings = re.sub(rb"(?m)(^|\s)#[^\r\n]*", b"", raw)
    return not re.search(
        rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]", settings.replace(b"\xa0", b" ")
    )


class _Open:
    """A list or mapping that the parser is inside."""

    def __init__(self, event: Any, before: int) -> None:
        self.event, self.before, self.entries = event, before, 0
        self.is_mapping = isinstance(event, yaml.MappingStartEvent)
        self.keys: set[str] = set()
        self.key = ""


def _check_events(text: str, path: Path) -> None:
    """Limits and ambiguities, found from the parser's events before anything is built or expanded."""
    stack: list[_Open] = []
    sizes: dict[str, int] = {}  # values that each anchor stands for
    count = 0
    for event in yaml.parse(text, _Loader):
        where = f"{path}, line {event.start_mark.line + 1}"
        if isinstance(event, yaml.CollectionEndEvent):
            closed = stack.pop()
            sizes[closed.event.anchor] = count - closed.before
            if closed.event.flow_style and count - closed.before == closed.entries + 1:
                _check_commas(text[closed.event.start_mark.index : event.end_mark.index], where, stack)
        elif isinstance(event, yaml.NodeEvent):
            if stack:
                _check_entry(stack, event, where)
            if isinstance(event, yaml.AliasEvent) and any(x.event.anchor == event.anchor for x in stack):
                raise RefusalError(f"{where}: the alias *{event.anchor} contains itself; write the values out.")
            if isinstance(event, yaml.CollectionStartEvent):
                stack.append(_Open(event, count))
            count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(stack) > MAX_DEPTH:
            raise RefusalError(f"{where}: the nesting is deeper than the limit of {MAX_DEPTH}; flatten it.")
        if count > MAX_VALUES:
            cure = "use a range for a long axis, and a Python model for bulky data"
            raise RefusalError(f"{where}: with its aliases written out the file passes {MAX_VALUES:,} values; {cure}.")


def _key_of(stack: list[_Open]) -> str:
    return ".".join(level.key for level in stack if level.is_mapping)


def _check_entry(stack: list[_Open], event: Any, where: str) -> None:
    parent = stack[-1]
    parent.entries += 1
    if not isinstance(event, yaml.ScalarEvent):
        return
    if parent.is_mapping and parent.entries % 2:
        parent.key = event.value
        if event.value in parent.keys:
            raise RefusalError(f"{where}: {_key_of(stack)} is given twice; keep one.")
        parent.keys.add(event.value)
    elif event.value == "" and not event.style:
        raise RefusalError(f"{where}: {_key_of(stack)} has an empty value; give one, write null, or remove the line.")


def _check_commas(written: str, where: str, stack: list[_Open]) -> None:
    """[0,5, 1,5] would read as four whole numbers."""
    if (
        re.search(r"[\[\s][-+]?\d+,\d+\s*[,\]]", written)
        and re.search(r",\s", written)
        and not re.search(r"[.#]", written)
    ):
        raise RefusalError(f"{where}: {_key_of(stack)}={written[:60]} seems to use decimal commas; write 0.5, not 0,5.")
