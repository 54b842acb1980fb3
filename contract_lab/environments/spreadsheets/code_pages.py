"""The Windows code page of text that is not Unicode.

charset-normalizer ranks the pages. A few short labels are too little for its statistics alone, so it is offered only
those under which the text is made of everyday letters.
"""

from __future__ import annotations

import re
import unicodedata

_NOT_WESTERN = re.compile(
    rb"""[\x80-\xff]{3} | (?<![a-z])[\x80-\xff]{2}(?![a-z])  # Western accents stand among plain letters
    | [\x81-\x83\x8d\x8f\x90\x9d] | [a-z][\xb3\xb9\xbf][a-z]  # gaps in cp1252, and signs that no word holds
    | [\xc2\xc3][\x80-\xbf]  # a piece of UTF-8""",
    re.IGNORECASE | re.VERBOSE,
)
_COMMON_WORDS = {
    "cp1251": "[А-ЯЁЄІЇҐ]?[а-яёєіїґ]+|[А-ЯЁЄІЇҐ]+",
    "gbk": "[a-zA-Z\u4e00-\u9fff]+",
    "cp932": "[a-zA-Z\u3005\u3041-\u30ff\u4e00-\u9fff]+",
    "cp949": "[a-zA-Z\uac00-\ud7a3]+",
}
_EVERYDAY_LETTERS = {"gbk": "gb2312", "cp949": "iso2022_kr"}  # older standards, which lack the rare letters
_KOREAN_LEAD = 2  # which Chinese bytes, read as Korean, seldom reach
_EVIDENCE = 2000  # words that the guess of a code page rests on
_PLAIN_SYLLABLE = re.compile("[ᄀᄂᄃᄅᄆᄇᄉᄋᄌᄎ-ᄒ][ᅡᅢᅥᅦᅧᅩᅮᅳᅵ][ᆨᆫᆯᆷᆸᆼ]?")  # most of Korean text, but a third of its syllables


def likeliest_pages(data: bytes) -> list[str]:
    """One page, or several if the text leaves it open, or none if it fits no page that is known here."""
    if not _NOT_WESTERN.search(data.replace(b"\xa0", b" ")):
        return ["cp1252"]
    words = b" ".join([word for word in re.split(rb'[\s,;"]', data) if not word.isascii()][:_EVIDENCE])
    scores = {page: score for page in _COMMON_WORDS if _is_spelt_in(page, words) and (score := _score(page, words))}
    best = [page for page, score in scores.items() if score == min(scores.values())]
    if "cp949" in best and "gbk" in scores:  # the same bytes spell all Korean syllables and half of everyday Chinese
        needed = _KOREAN_LEAD * len(best)  # twice as much where the library sees no difference
        return ["cp949"] if _lead_of_plain_syllables(words.decode("cp949")) >= needed else ["gbk", "cp949"]
    return best


def _score(page: str, words: bytes) -> tuple[float, float] | None:
    """Lower is likelier."""
    import charset_normalizer

    match = charset_normalizer.from_bytes(words, cp_isolation=[page]).best()
    return None if match is None else (match.chaos, -match.coherence)


def _is_spelt_in(page: str, data: bytes) -> bool:
    try:
        words = [word for word in re.findall(r"[^\W\d_]+", data.decode(page)) if not word.isascii()]
        "".join(words).encode(_EVERYDAY_LETTERS.get(page, page))
    except UnicodeError:
        return False
    return bool(words) and all(re.fullmatch(_COMMON_WORDS[page], word) for word in words)


def _lead_of_plain_syllables(text: str) -> int:
    """By how many a Korean text's plain syllables outnumber the others."""
    syllables = [unicodedata.normalize("NFD", letter) for letter in set(text) if not letter.isascii()]
    return sum(1 if _PLAIN_SYLLABLE.fullmatch(syllable) else -1 for syllable in syllables)
