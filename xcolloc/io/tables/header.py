"""The headings in a table's header, which may hold blanks, and may take several lines."""

import re
from collections.abc import Iterator

import numpy as np

from xcolloc.data.conventions.units import is_usual_unit
from xcolloc.io.tables.headings import NUMBERS, Heading, name_and_unit, stem_and_note
from xcolloc.io.tables.height_headings import HeightHeading
from xcolloc.io.tables.rows import BLANKS, GAP, REMARK, split, tidied

# "lat (deg)" is one word.
_WORD = re.compile(r'(?:"[^"]*"|\s*[(\[][^)\]]*[)\]]|\S)+')
_LONE_WORD = re.compile(r"[(\[][^)\]]*[)\]]|\S+")
_MARK = re.compile(r'^(\s*"?)([ #%/!>]+(?:(?:columns?|fields?|format|units?) ?[:=])?)', re.I)
_PHRASES = re.compile(
    r"(station|point|site|line)_(id|name|no|number)|(free_air|bouguer)(_anomaly)?"
    r"|(ellipsoidal|orthometric|normal|flight|station|ground)_(height|elevation)"
    r"|(water|station)_depth"
)
_LONGEST_PHRASE = 4


def _unmarked(text: str) -> str:
    """Put blanks in place of a comment's mark, so that the words stay over their columns."""
    is_marked = REMARK.match(text)
    return _MARK.sub(lambda mark: mark[1] + " " * len(mark[2]), text) if is_marked else text


def cells_of(text: str, delimiter: str, word: re.Pattern[str] = _WORD) -> list[str]:
    if delimiter != BLANKS:
        return split([_unmarked(text)], delimiter)[0]
    words = word.findall(tidied(_unmarked(text).rstrip(",; ")))
    return [cell.replace('"', "").strip() for cell in words]


def possible_headings(text: str, delimiter: str, rows: list[str]) -> Iterator[list[str]]:
    """Yield ways to part a line, the surest first. The `rows` have a word for each column."""
    yield (cells := cells_of(text, delimiter))
    if REMARK.match(text) and cells[:1] == [""]:
        # A spreadsheet gave the comment's mark a cell of its own.
        yield cells[1:]
    if delimiter != BLANKS:
        return
    yield (between_gaps := GAP.split(re.sub(r"\s+(?=[(\[])", " ", _unmarked(text)).strip()))
    yield _joined_phrases(cells)
    # A remark that is not laid out in columns stands over them only by chance.
    if rows and (between_gaps[1:] or (GAP.search(rows[-1].strip()) and not REMARK.match(text))):
        spans = [[word.span() for word in re.finditer(r"\S+", row.expandtabs())] for row in rows]
        starts, ends = np.min(spans, axis=0)[:, 0], np.max(spans, axis=0)[:, 1]
        yield list(filter(None, _over_columns(text, list(zip(starts, ends, strict=True)), _WORD)))


def _joined_phrases(words: list[str]) -> list[str]:
    for length in range(min(len(words), _LONGEST_PHRASE), 0, -1):
        name = name_and_unit(phrase := " ".join(words[:length]))[0]
        if length == 1 or ("_" in name and (name in NUMBERS or _PHRASES.fullmatch(name))):
            return [phrase, *_joined_phrases(words[length:300])]
    return []


def _over_columns(text: str, spans: list[tuple[int, int]], words: re.Pattern[str]) -> list[str]:
    """Give each word to the column that it stands over, or nearest to. No heading spans a gap."""
    headings, last_end = [""] * len(spans), 0
    for word in words.finditer(_unmarked(text).expandtabs()):
        column = np.argmax(
            [min(end, word.end()) - max(start, word.start()) for start, end in spans]
        )
        if headings[column] and word.start() - last_end > 1:
            return []
        headings[column], last_end = f"{headings[column]} {word[0]}".strip(), word.end()
    return headings


def in_line(text: str, header_text: str, header: list[str], delimiter: str) -> list[str]:
    """Return a cell of the text for each heading, or none if they do not line up."""
    cells = cells_of(text, delimiter, _LONE_WORD)
    if REMARK.match(text):
        cells = cells if len(cells) == len(header) else _unmarked(text).split()
        are_units = all(_is_unit(cell) or not cell.strip("()[]-") for cell in cells)
        return cells if are_units and len(cells) == len(header) else []
    if delimiter != BLANKS or len(cells) == len(header):
        return (cells + [""] * len(header))[: len(header)]
    patterns = (r"\s*".join(map(re.escape, heading.split())) for heading in header)
    places = re.search(".*?".join(f"({one})" for one in patterns), header_text.expandtabs())
    if not (places and GAP.search(text.rstrip())):
        return []
    return _over_columns(text, [places.span(k + 1) for k in range(len(header))], _LONE_WORD)


def with_line_above(header: list[str], above: list[str]) -> list[str]:
    """Complete the headings from the line above, only where needed, since it may be a title."""
    if sum(map(_is_unit, above)) > 1:
        return with_line_below(header, above)
    return [
        _joined(upper, heading, has_units=False)
        if not heading
        or _is_unit(heading)
        or header.count(heading) > 1
        or _is_known(f"{upper} {heading}")
        else heading
        for upper, heading in zip(above, header, strict=True)
    ]


def with_line_below(header: list[str], below: list[str]) -> list[str]:
    has_units = any(map(_is_unit, below))
    return [
        _joined(heading, lower, has_units) for heading, lower in zip(header, below, strict=True)
    ]


def _joined(upper: str, lower: str, has_units: bool) -> str:
    both, bare = f"{upper} {lower}".strip(), lower.strip("()[] -")
    if not bare or not upper:
        return upper or lower
    if not (lower[0] in "([" or _is_unit(lower) or (has_units and not _is_known(both))):
        return both
    stem, note = stem_and_note(upper)
    # After a unit, only a height has more to say.
    both = f"{stem} ({note} {bare})" if note else f"{upper} ({bare})"
    says_more = not is_usual_unit(bare) and HeightHeading.from_heading(Heading.from_text(both))
    return both if not note or says_more else upper


def _is_unit(cell: str) -> bool:
    """Tell whether a cell is a unit. A lone E is more often an easting than an Eötvös."""
    bare = cell.strip("()[] -").lower()
    return bare != "e" and (
        is_usual_unit(bare) or bool(re.match(r"deg|°|dd|(m|ft) ?a\.?[smb]", bare))
    )


def _is_known(text: str) -> bool:
    height = HeightHeading.from_heading(heading := Heading.from_text(text))
    return heading.name in NUMBERS or bool(height and (height.surface or height.is_above_ground))
