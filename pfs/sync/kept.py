"""`.pfs/kept/DAY/PATH`: the files that sync replaced or deleted. Every call blocks."""

import calendar
import os
import shutil
import time
from contextlib import suppress

from pfs.runtime.interface import Runtime
from pfs.sync import system
from pfs.sync.folder import OPEN_FOLDER, Folder, closing
from pfs.sync.paths import split

_DAY_SECONDS = 86400


def open_or_make(folder: int, name: bytes) -> int:
    try:
        return os.open(name, OPEN_FOLDER, dir_fd=folder)
    except FileNotFoundError:
        with suppress(FileExistsError):
            os.mkdir(name, 0o700, dir_fd=folder)
        return os.open(name, OPEN_FOLDER, dir_fd=folder)


class Kept:
    def __init__(self, folder: Folder, runtime: Runtime, seconds: float) -> None:
        self._folder = folder
        self._runtime = runtime
        self._seconds = seconds

    def take(self, source: int, name_there: bytes, path: bytes) -> None:
        """A second file of one path and day gets the time and a mark in front of its name."""
        now = time.gmtime(self._runtime.wall_ns() // 10**9)
        place, name = split(path)
        with closing(self._open(time.strftime("%Y-%m-%d", now).encode(), place)) as target:
            try:
                system.rename_to_free_name(source, name_there, target, name)
            except FileExistsError:
                mark = b"%s-%s-" % (time.strftime("%H%M%S", now).encode(), name_there)
                system.rename_to_free_name(source, name_there, target, mark + name[-200:])

    def _open(self, day: bytes, place: bytes) -> int:
        with closing(open_or_make(self._folder.private, b"kept")) as kept:
            descriptor = open_or_make(kept, day)
        for name in place.split(b"/") if place else ():
            try:
                inner = open_or_make(descriptor, name)
            except OSError:
                break  # A file of that name was kept earlier today.
            os.close(descriptor)
            descriptor = inner
        return descriptor

    def expire(self) -> None:
        oldest = self._runtime.wall_ns() / 1e9 - self._seconds - _DAY_SECONDS
        with closing(open_or_make(self._folder.private, b"kept")) as kept:
            for day in os.listdir(kept):
                with suppress(ValueError):
                    if calendar.timegm(time.strptime(day, "%Y-%m-%d")) < oldest:
                        shutil.rmtree(day, ignore_errors=True, dir_fd=kept)
