"""Finds how a text table is laid out. What can be read two ways is refused, with the key that settles it."""

import csv
import itertools
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from dplq import limits
from dplq.errors import InputError
from dplq.files import numbers
from dplq.files.disk import read_text
from dplq.files.schema import TextFormat

log = logging.getLogger(__name__)

_SAMPLE_LINES = 400
_ONE_COLUMN = "\x1f"
_STARTS_WITH_NUMBER = re.compile(r'\s*"?[-+\u2212]?[.,]?[0-9]')
_SUMMARY = re.compile(r"(grand |sub)?totals?\b|sum|mean\b|average|avg|min|max|count\b|end\b", re.IGNORECASE)

Row = tuple[int, list[str]]
"""A line number, and that line's cells without the spaces around them."""


class Table:
    """`commas_must_split(rows, columns)` says whether that shape is the only one that can be meant."""

    def __init__(
        self, path: Path, form: TextFormat, commas_must_split: Callable[[int, int], bool], naming: str = ""
    ) -> None:
        self.path, self._decimal = path, form.decimal
        self._text = read_text(path, limits.DATA_BYTES, encoding=form.encoding, containing=naming)
        declared = re.match(r'"?sep=(.)"?.*', self._text)
        self._start = declared.end() if declared else 0
        lines = list(itertools.islice(filter(str.strip, self._lines()), _SAMPLE_LINES))
        lines = [re.sub(r'"[^"]*"', lambda quoted: re.sub(r"[\s,;|]", "_", quoted[0]), line) for line in lines]
        self.delimiter = form.delimiter or (declared[1] if declared else self._detect(lines, commas_must_split))
        self.sample = list(itertools.islice(self.rows(), _SAMPLE_LINES))
        widths = Counter(len(cells) for _, cells in self.sample if any(map(numbers.is_number, cells)))
        if not widths:
            raise InputError(f"{path} holds no rows of numbers.")
        self.width = max(widths, key=lambda width: (widths[width], width))

    def rows(self) -> Iterator[Row]:
        """Every row that is not blank. In a single column, an explicit "" is a gap and not a blank."""
        lines = self._lines() if self.delimiter != " " else (line.strip() for line in self._lines())
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.delimiter != "\t")
        try:
            for raw in reader:
                cells = [cell.strip() for cell in raw]
                if any(cells) or (self.delimiter == _ONE_COLUMN and raw == [""] and '""' in self._line):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise self.error(reader.line_num, f"{error}. Is a quotation mark left open?") from None

    def fits(self, cells: list[str]) -> bool:
        return len(cells) >= self.width and not any(cells[self.width :])

    def decimal_mark(self, lines: Sequence[int], cells: Sequence[str]) -> str:
        """From these cells if they show it, or else from the rest of the table."""
        others = (cell for _, row in self.sample if self.fits(row) for cell in row)
        mark = self._decimal or numbers.decimal_mark(itertools.chain(cells, others))
        for line, cell in () if mark else zip(lines, cells, strict=True):
            if numbers.is_number(cell) and ("," in cell or ("." in cell and self.delimiter == ";")):
                problem = f'{cell} could have decimals or thousands. Set `decimal: ","` or `decimal: "."`.'
                raise self.error(line, problem)
        return mark or "."

    def number(self, line: int, cell: str, mark: str) -> float:
        value = numbers.parse(cell, mark)
        if value is None or abs(value) > 1e100:
            raise self.error(line, f"{cell!r} is not a finite number with the decimal mark {mark!r}.")
        return value

    def pass_over(self, footer: list[Row]) -> None:
        for line, cells in footer:
            if self.fits(cells) and any(map(numbers.is_number, cells)):
                log.warning("%s:%d: left out %r as a footer.", self.path, line, cells[0])

    def ragged(self, row: Row) -> InputError:
        return self.error(row[0], f"this row has {len(row[1])} cells, but the others have {self.width}.")

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}:{line}: {problem}")

    def _lines(self) -> Iterator[str]:
        for found in re.compile(r".*\n|.+").finditer(self._text, self._start):
            self._line = found[0]
            yield self._line

    def _detect(self, lines: list[str], commas_must_split: Callable[[int, int], bool]) -> str:
        data = [line for line in lines if _STARTS_WITH_NUMBER.match(line)]
        if 2 * len(data) < len(lines) - 6 or not data:  # the first column is text
            data = [line for line in lines if re.search("[0-9]", line)]

        def usual(separator: str) -> bool:
            return 2 * sum(separator in line.strip(" \n") for line in data) > len(data)

        for delimiter in ";\t|":
            if usual(delimiter):
                return delimiter
        spaces = " " if usual(" ") else _ONE_COLUMN
        with_commas = [word for line in data for word in line.split() if "," in word]
        if not with_commas or (self._decimal == "," and all(map(numbers.is_number, with_commas))):
            return spaces
        if not all(map(numbers.is_number, with_commas)):
            return "," if usual(",") else spaces
        # Every comma could be inside a number, as in 0,5.
        commas = {line.count(",") for line in data}
        heading = "".join(lines[: lines.index(data[0])][-1:])
        if len(commas) > 1 or len(with_commas) > len(data):
            return spaces
        if heading.count(",") in commas and ", " not in heading:  # a title's commas have spaces after them
            return ","
        if spaces == _ONE_COLUMN and commas_must_split(len(data), min(commas) + 1):
            return ","
        if heading and "," not in heading:
            return spaces
        raise InputError(
            f'{self.path}: {with_commas[0]} could be one number or two. Set `decimal: ","` or `delimiter: ","`.'
        )


def is_index_header(cells: list[str]) -> bool:
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def is_footer(cells: list[str], usual: list[str]) -> bool:
    """Whether a last row is a remark or a summary, though it may hold numbers."""
    first = cells[0]
    if numbers.is_gap(first) or numbers.is_number(first) or numbers.is_spreadsheet_error(first):
        return False
    if _STARTS_WITH_NUMBER.match(first):
        return bool(re.fullmatch(r"[0-9]+ [^\W\d][^:]*", first)) and not any(cells[1:])  # "4032 rows"
    wordy = not _STARTS_WITH_NUMBER.match(usual[0]) and not numbers.is_gap(usual[0])
    return not wordy or bool(_SUMMARY.match(first)) or not any(cells[1:])
