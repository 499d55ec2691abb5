"""Alphabetical order as R has it, which is Unicode's: by letter, then by accent, and then small before capital.

The order of code points would put "Yes" before "no". No locale is asked, so every machine gives the same model.
"""

import unicodedata

_PUNCTUATION = " _-–—,;:!?.'’\"()[]{}@*/\\&#%`^°+±<=>|~−≤≥$£¥€"  # in Unicode's order; all come before the digits
_ACCENTS = "\u0301\u0300\u0306\u0302\u030c\u030a\u0308\u030b\u0303\u0307\u0338\u0327\u0328\u0304"  # likewise
_STROKE = "\u0338"
_VARIANTS = str.maketrans(  # letters that Unicode sorts with others, but does not decompose
    {
        "æ": f"a{_STROKE}e",
        "œ": f"o{_STROKE}e",
        "ø": f"o{_STROKE}",
        "ł": f"l{_STROKE}",
        "đ": f"d{_STROKE}",
        "ð": f"d{_STROKE}",
    }
)
_KATAKANA = range(ord("ァ"), ord("ヶ") + 1)
_TO_HIRAGANA = ord("ぁ") - ord("ァ")


def alphabetical(text: str) -> tuple[list[tuple[int, int]], list[list[int]], list[bool], str]:
    """A key to sort by.

    >>> sorted(["Yes", "no", "École", "No", "zoo", "<5"], key=alphabetical)
    ['<5', 'École', 'no', 'No', 'Yes', 'zoo']
    """
    letters: list[tuple[int, int]] = []
    accents: list[list[int]] = []
    capitals: list[bool] = []
    for written in unicodedata.normalize("NFKD", text):
        for character in written.casefold().translate(_VARIANTS):
            if accents and unicodedata.combining(character):
                accents[-1].append(_ACCENTS.index(character) if character in _ACCENTS else ord(character))
            else:
                letters.append(_rank(character))
                accents.append([])
                capitals.append(written.isupper())
    return letters, accents, capitals, text


def _rank(character: str) -> tuple[int, int]:
    """Listed punctuation, other symbols, and then digits and letters."""
    if character in _PUNCTUATION:
        return 0, _PUNCTUATION.index(character)
    code = ord(character)
    return 1 + character.isalnum(), code + _TO_HIRAGANA * (code in _KATAKANA)
