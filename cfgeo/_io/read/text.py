"""Which encoding some bytes are in: from what they declare, else from what they look like."""

import codecs
import re
from collections.abc import Sequence

from cfgeo.errors import InputError, read_option, warn

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAMPLE = 2000  # words: enough to tell code pages apart
_START = 4096  # bytes in which UTF-16 shows its zeros
_ZERO_SHARE = 1 / 8  # of those bytes; Latin text has a half, and a table in another script still has its digits
_WORD = 30  # bytes or characters of a word that are looked at, or shown
_EVERYDAY = (b"\x81", b"\x99")  # the first bytes of Shift-JIS's symbols, kana and first-level kanji
_EVERYDAY_SHARE = 0.6  # of the characters; Chinese and Cyrillic code pages give fewer when read as Shift-JIS
_RUN_SHARE = 0.3  # of the characters; Western accents give lone ones
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_SEPARATOR = re.compile(rb"[\x00-\x2c;]")  # none of these is the second byte of a Shift-JIS character
_JAPANESE_RUN = re.compile("[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]{2,}")
_WESTERN = re.compile("[\x00-\x7fÀ-ÿŒœŠšŽž\xa0¡£¥§©ª«®°±²³´µ·º»¼½¾¿€…‘’‚“”„•–—™]*")
_NOT_WESTERN = re.compile("[^\x00-\x7f]{4}|[a-z][À-ÖØ-ÞŒŠŽ]|[A-Za-z][‚„”“…•¡£¥§©ª±³¼½¾¿][a-z]")


def decode(content: bytes, encoding: str | None, source: str) -> str:
    """Decode a whole text file, without its byte-order mark."""
    encoding = encoding or _declared(content) or guess_encoding(content, source)
    try:
        return content.decode(check_encoding(encoding)).lstrip("\ufeff")
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"Line {line:,} of {source} is not {encoding} text. Save the file as UTF-8, "
            "or name its encoding with " + read_option(encoding="NAME") + "."
        ) from None


def check_encoding(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError):
        raise InputError(f"Unknown encoding {encoding!r}. Usual ones are utf-8, cp932, cp1252 and gbk.") from None
    return encoding


def guess_encoding(content: bytes, source: str) -> str:
    """UTF-8 if it fits; Shift-JIS or Windows-1252, with a warning, if the text is plainly of that kind."""
    words = _foreign_words(content)
    misfits = [word for word in words if _decoded([word], "utf-8") is None]
    if 2 * len(misfits) <= len(words):  # a few stray bytes are damage, which decoding then reports by line
        return "utf-8"
    for encoding, label, plausible in (("cp932", "Shift-JIS", _is_japanese), ("cp1252", "Windows-1252", _is_western)):
        text = _decoded(words, encoding)
        if text is not None and plausible(text):
            warn(
                f"{source} does not state its encoding and was read as {label}, which gives {text[0][:_WORD]!r}. "
                "To confirm or change that, use " + read_option(encoding=encoding) + "."
            )
            return encoding
    raise InputError(
        f"{source} is not UTF-8 and does not state its encoding (it holds {misfits[0][:_WORD]!r}). Name it with "
        + read_option(encoding="NAME")
        + ": for instance cp1252, cp1251, cp932, gbk or mac-roman."
    )


def _declared(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero in every other byte.
    start = content[:_START]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > _ZERO_SHARE * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _foreign_words(content: bytes) -> list[bytes]:
    """The first words that are not plain ASCII."""
    words: list[bytes] = []
    position = len(content) if content.isascii() else 0
    while len(words) < _SAMPLE and (found := _NOT_ASCII.search(content, position)):
        before = _SEPARATOR.split(content[max(position, found.start() - _WORD) : found.start()])[-1]
        end = _SEPARATOR.search(content, found.end())
        position = end.start() if end else len(content)
        words.append(before + content[found.start() : position])
    return words


def _decoded(words: Sequence[bytes], encoding: str) -> list[str] | None:
    """The words as text, or None. dBASE cuts long names in the middle of a character, which is let pass."""
    try:
        text = [codecs.getincrementaldecoder(encoding)().decode(word) for word in words]
    except UnicodeError:
        return None
    return None if any(word.isascii() for word in text) else text


def _is_japanese(words: Sequence[str]) -> bool:
    """Most characters are kana or everyday kanji, and they come in runs. Other code pages give rare or lone ones."""
    foreign = [character for word in words for character in word if not character.isascii()]
    everyday = sum(_EVERYDAY[0] <= character.encode("cp932", "replace") < _EVERYDAY[1] for character in foreign)
    in_runs = sum(len(run) for word in words for run in _JAPANESE_RUN.findall(word))
    return everyday > _EVERYDAY_SHARE * len(foreign) and in_runs > _RUN_SHARE * len(foreign)


def _is_western(words: Sequence[str]) -> bool:
    """Accented letters are few and stand among plain ones, in the right case."""
    letters = [character for word in words for character in word if character.isalpha()]
    mostly_plain = 2 * sum(letter.isascii() for letter in letters) >= len(letters)
    return mostly_plain and all(_WESTERN.fullmatch(word) and not _NOT_WESTERN.search(word) for word in words)
