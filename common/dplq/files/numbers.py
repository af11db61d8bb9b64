"""Numbers as spreadsheets write them, with either decimal mark and with thousands grouped."""

import re
from collections.abc import Iterable

GAPS = frozenset({"", "?", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014"})

_SPACES = " '\u2019\u00a0\u202f\u2009"
_GROUPS = {".": "," + _SPACES, ",": "." + _SPACES}
_PATTERNS = {
    mark: re.compile(
        rf"[-+\u2212]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][-+\u2212]?[0-9]+)?"
    )
    for mark, groups in _GROUPS.items()
}
_TO_PYTHON = {
    mark: str.maketrans({"\u2212": "-", mark: ".", **dict.fromkeys(groups, "")}) for mark, groups in _GROUPS.items()
}


def is_number(cell: str) -> bool:
    return bool(_PATTERNS["."].fullmatch(cell) or _PATTERNS[","].fullmatch(cell))


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def is_spreadsheet_error(cell: str) -> bool:
    """Such as #DIV/0!, which is neither a comment nor a label."""
    return cell.startswith("#") and cell.endswith(("!", "?")) and cell.isupper()


def parse(cell: str, mark: str) -> float | None:
    return float(cell.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark shown by the first cell that reads only one way: 0,5 does, and 1,234 does not."""
    for cell in cells:
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
    return None
