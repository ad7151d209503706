"""Users' names as labels that fit their room and stay different. Lengths are in points."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import takewhile
from typing import Any

from betahat.output.document import display_width, readable_labels, visible

LINE = 1.3  # the height that a line needs, per point of its font
LEAST_FONT = 6.0
_HINTING = 1.04  # a screen may draw text this much wider than its outlines
_LONGEST = 240
# One character, as `escaped` writes it.
_CHARACTER = re.compile(r"\\symbol\{\d+\}|\\\$|.")
# A stretch that is not broken if that can be helped; and the same within a word.
_WORD, _SYLLABLE = re.compile(r"[^ ]+ *| +"), re.compile(r".+?(?:[_.,:/+-]+|(?=[\[(])|$)")


def _settings() -> Any:
    import matplotlib

    return matplotlib.rcParams


def font_size(size: str) -> float:
    """Of a size such as "small", or of a setting such as "ytick.labelsize"."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=_settings().get(size, size)).get_size_in_points()


def escaped(text: str) -> str:
    """Text that Matplotlib shows as it is."""
    if _settings()["text.usetex"]:
        return re.sub(r"[\\{}$&#^_%~]", lambda found: rf"\symbol{{{ord(found[0])}}}", text)
    return text.replace("$", r"\$") if _settings()["text.parse_math"] else text


def shortened(text: str, most: int) -> str:
    """Names often differ only in their ends, so the middle goes."""
    if len(text) <= most:
        return text
    return f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"


@lru_cache(maxsize=4096)
def _advance(character: str, family: tuple[str, ...]) -> float:
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties(family=list(family))))
    if not font.get_char_index(ord(character)):  # another font's glyph, or a box
        return 1.2 if display_width(character) else 0.0
    font.set_size(100, 72)
    return float(font.load_char(ord(character)).linearHoriAdvance) / 65536 / 100


def width_of(text: str, size: float) -> float:
    """Of the longest line of escaped text."""
    family = tuple(_settings()["font.family"])
    lines = (_CHARACTER.findall(line) for line in text.split("\n"))
    return _HINTING * size * max(sum(_advance(c[-1], family) for c in line) for line in lines)


def count_lines(texts: Iterable[str]) -> int:
    """Of the text that has the most."""
    return max((text.count("\n") + 1 for text in texts), default=1)


def wrapped(text: str, width: float, size: float) -> str:
    """Escaped text, broken at spaces, or else after punctuation, or else anywhere."""

    def pieces(part: str, patterns: Sequence[re.Pattern[str]]) -> list[str]:
        if not patterns or width_of(part.rstrip(), size) <= width:
            return [part]
        return [
            piece for found in patterns[0].findall(part) for piece in pieces(found, patterns[1:])
        ]

    lines = []
    for paragraph in text.split("\n"):
        lines.append("")
        for piece in pieces(paragraph, (_WORD, _SYLLABLE, _CHARACTER)):
            if lines[-1] and width_of((lines[-1] + piece).rstrip(), size) > width:
                lines[-1] = lines[-1].rstrip()
                lines.append("")
            lines[-1] += piece
    return "\n".join(lines)


def labels(names: Iterable[object], width: float, size: float, lines: int = 1) -> list[str]:
    """Escaped labels that each fit in so many lines of this width. No two read the same."""
    texts = _told_apart([visible(name) for name in readable_labels(list(map(str, names)))])
    most = min(max(map(len, texts), default=0), _LONGEST)
    while True:
        found = [
            wrapped(escaped(label), width, size) for label in _numbered(_abridged(texts, most))
        ]
        if count_lines(found) <= lines:
            return found
        if most <= 6:
            return [label.replace("\n", "") for label in found]
        most = most * 9 // 10


def _appearance(text: str) -> str:
    seen = (c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return " ".join("".join(seen).split())


def _told_apart(texts: list[str]) -> list[str]:
    """Quotes show a name that is blank, or that differs from another only in what is unseen."""
    counts = Counter(map(_appearance, set(texts)))
    return [
        text if _appearance(text) and counts[_appearance(text)] == 1 else ascii(text)
        for text in texts
    ]


def _abridged(texts: list[str], most: int) -> list[str]:
    """Names that would be shortened alike keep the part in which they differ."""
    result, alike = [shortened(text, most) for text in texts], defaultdict(list)
    for place, text in enumerate(result):
        alike[text].append(place)
    for places in alike.values():
        own, head = [texts[place] for place in places], most // 4
        if len(set(own)) < 2 or most - head < 6:
            continue
        start = _shared_start(own)
        end = _shared_start([text[start:][::-1] for text in own])
        # A little of what they share makes the difference readable.
        start, end = max(start - head // 2, 0), max(end - head // 2, 0)
        cores = _abridged([text[start : len(text) - end] for text in own], most - head - 2)
        for place, core in zip(places, cores):
            result[place] = f"{own[0][:head]}…{core}{'…' if end else ''}"
    return result


def _shared_start(texts: list[str]) -> int:
    return sum(1 for _ in takewhile(lambda column: len(set(column)) == 1, zip(*texts)))


def _numbered(texts: list[str]) -> list[str]:
    """Labels that still read the same get their places in the list."""
    counts = Counter(map(_appearance, texts))
    if max(counts.values(), default=1) == 1:
        return texts
    return _numbered(
        [
            text if counts[_appearance(text)] == 1 else f"{text} #{place}"
            for place, text in enumerate(texts, 1)
        ]
    )
