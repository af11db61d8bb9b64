"""The names of a fleet's sites, and their numbers. A million of them take no more room than one."""

import bisect
import itertools
from collections.abc import Iterable, Iterator


class SiteNames:
    """Sites come in spans of (name, count). Those of a span are NAME-1, NAME-2, …; a count of 0 is one site, NAME."""

    def __init__(self, spans: Iterable[tuple[str, int]]) -> None:
        self.spans = list(spans)
        self._firsts = [0, *itertools.accumulate(count or 1 for _, count in self.spans)]
        self._places = {(name, count > 0): place for place, (name, count) in enumerate(self.spans)}

    def __len__(self) -> int:
        return self._firsts[-1]

    def __iter__(self) -> Iterator[str]:
        return map(self.name, range(len(self)))

    def name(self, number: int) -> str:
        place, row = self.place(number)
        name, count = self.spans[place]
        return f"{name}-{row + 1}" if count else name

    def place(self, number: int) -> tuple[int, int]:
        """A site's span, and its row in that."""
        place = bisect.bisect(self._firsts, number) - 1
        return place, number - self._firsts[place]

    def number(self, name: str) -> int | None:
        if (place := self._places.get((name, False))) is not None:
            return self._firsts[place]
        stem, _, digits = name.rpartition("-")
        place = self._places.get((stem, True))
        if place is None or not (digits.isascii() and digits.isdigit()) or digits[0] == "0" or len(digits) > 9:
            return None
        return self._firsts[place] + int(digits) - 1 if int(digits) <= self.spans[place][1] else None
