"""Guesses which files a program will open next, as it works through a directory. No I/O.

Programs go by name, as listings do, or in the order in which the files were made, as numbered
names do. Any other order gets no guesses.
"""

import stat
from collections.abc import Callable, Collection

from pfs.core.inode import Entry

_LEAST_RUN = 8
_NEAR = 4
"""How many places a step may go, since programs skip files and threads overtake each other."""
_ENTRIES_SORTED_AN_OPEN = 32


class _Order:
    def __init__(self, files: list[int]) -> None:
        self._files = files
        self.places = {file: place for place, file in enumerate(files)}
        self._latest = 0
        self._run = 0
        self._guessed_to = 0

    def opened(self, file: int, most: int) -> list[int]:
        place = self.places[file]
        step, self._latest = place - self._latest, place
        if abs(step) > _NEAR:
            self._run = self._guessed_to = 0
        self._run = max(0, self._run + (step > 0) - (step < 0))
        window, first = min(4 * self._run, most), max(self._guessed_to, place + 1)
        if self._run < _LEAST_RUN or first - place > window // 2:
            return []
        self._guessed_to = place + 1 + window
        return self._files[first : self._guessed_to]


class Scans:
    """`latest` gives the directory that was last looked in, and what is known of its names."""

    def __init__(self, latest: Callable[[], tuple[int, Collection[Entry | None]]]) -> None:
        self._latest = latest
        self._directory = 0
        self._by_name = self._by_age = _Order([])
        self._strangers = 0
        """Opens in a row in one directory, of files that are in neither order."""

    def opened(self, file: int, most: int) -> list[int]:
        """The files that are now worth opening, up to `most` places ahead."""
        if file in self._by_name.places:
            self._strangers = 0
            return self._by_name.opened(file, most) + self._by_age.opened(file, most)
        directory, entries = self._latest()
        self._strangers = self._strangers + 1 if directory == self._directory else 1
        self._directory = directory
        if self._strangers >= _LEAST_RUN + len(entries) // _ENTRIES_SORTED_AN_OPEN:
            named = sorted((it.name, it.file) for it in entries if it and it.kind == stat.S_IFREG)
            files = [file for _, file in named]
            self._by_name, self._by_age, self._strangers = _Order(files), _Order(sorted(files)), 0
        return []
