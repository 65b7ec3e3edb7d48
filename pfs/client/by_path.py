"""Operations on paths. Each starts again if a file that it found is replaced under it."""

from __future__ import annotations

import stat
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from twisted.internet.defer import ensureDeferred

from pfs.client.paths import Place, locate, own_identity
from pfs.client.results import Stat, stat_of
from pfs.client.volume import Handle, NewFile, Volume
from pfs.core.errors import Busy, Exists, Gone, Invalid, IsADirectory, NotADirectory, NotFound
from pfs.core.inode import Entry
from pfs.core.names import split_path
from pfs.runtime.waiting import gather
from pfs.wire.metadata.names import Attributes, Layout

T = TypeVar("T")

_MODES = {"r", "r+", "w", "w+", "x", "x+", "a", "a+"}
_ATTEMPTS = 100
_STATS_AT_ONCE = 64


async def at(
    volume: Volume,
    path: bytes,
    operation: Callable[[Place], Awaitable[T]],
    follow: bool = True,
    look: bool = True,
) -> T:
    for _ in range(_ATTEMPTS):
        try:
            return await operation(await locate(volume, path, follow, look))
        except Gone:
            continue
    raise NotFound("no such file or directory")


async def at_name(volume: Volume, path: bytes, operation: Callable[[Place], Awaitable[T]]) -> T:
    """For operations on the last name itself, which the server looks up."""

    async def unless_root(place: Place) -> T:
        if not place.name:
            raise Busy("the root directory cannot be moved or removed")
        return await operation(place)

    return await at(volume, path, unless_root, follow=False, look=False)


def regular(entry: Entry) -> int:
    if entry.kind == stat.S_IFDIR:
        raise IsADirectory("it is a directory")
    if entry.kind != stat.S_IFREG:
        raise Invalid("it is not a regular file")
    return entry.file


async def make(volume: Volume, path: bytes, new: NewFile) -> int:
    async def make_here(place: Place) -> int:
        if place.entry is not None:
            raise Exists("it exists already")
        return await volume.make(place.directory, place.name, new)

    return await at(volume, path, make_here, follow=False, look=False)


async def make_directories(volume: Volume, path: bytes, new: NewFile) -> None:
    names = split_path(path)
    for depth in range(1, len(names) + 1):
        prefix = b"/".join(names[:depth])
        entry = (await locate(volume, prefix)).entry
        if entry is None:
            with suppress(Exists):
                await make(volume, prefix, new)
            entry = (await locate(volume, prefix)).entry
        if entry is None or entry.kind != stat.S_IFDIR:
            raise (NotADirectory if depth < len(names) else Exists)("a file is in the way")


def plain_mode(mode: str) -> str:
    plain = mode.replace("b", "", 1)
    if plain not in _MODES:
        raise Invalid(f"the mode must be one of {', '.join(sorted(_MODES))}, not {mode!r}")
    return plain


async def open_file(volume: Volume, path: bytes, mode: str, layout: Layout) -> tuple[Handle, bytes]:
    """The handle, and the file's path without links."""
    new = NewFile(stat.S_IFREG | 0o644, own_identity(), layout)
    creates = mode[0] != "r"
    if creates and path.endswith(b"/"):
        raise IsADirectory("a file's path cannot end with a slash")

    async def open_here(place: Place) -> tuple[Handle, bytes]:
        if place.entry is None and creates:
            return await volume.create(place.directory, place.name, new, place.path), place.path
        if mode[0] == "x":
            raise Exists("it exists already")
        handle = await volume.open(regular(place.existing()), mode != "r", place.path)
        try:
            if mode[0] == "w":
                await volume.set_attributes(handle.file, Attributes(size=0))
        except Exception:
            ensureDeferred(handle.close()).addErrback(lambda _: None)
            raise
        return handle, place.path

    if creates:
        # Creating without looking saves a round trip, and a file that is there costs only one.
        try:
            return await at(volume, path, open_here, follow=False, look=False)
        except Exists:
            if mode[0] == "x":
                raise
    while True:
        with suppress(Exists):
            return await at(volume, path, open_here)


async def stat_path(volume: Volume, path: bytes, follow: bool) -> Stat:
    async def stat_here(place: Place) -> Stat:
        inode = await volume.stat(place.existing().file)
        if not inode.links:
            raise Gone("it has just been removed")
        return await stat_of(volume, place.name, inode)

    return await at(volume, path, stat_here, follow)


async def list_directory(volume: Volume, path: bytes, describe: bool = False) -> list[Entry]:
    async def list_here(place: Place) -> list[Entry]:
        if place.existing().kind != stat.S_IFDIR:
            raise NotADirectory("it is not a directory")
        return await volume.entries(place.existing().file, describe)

    return await at(volume, path, list_here)


async def scan_directory(volume: Volume, path: bytes) -> list[Stat]:
    async def stat_entry(entry: Entry) -> Stat | None:
        try:
            return await stat_of(volume, entry.name, await volume.stat(entry.file))
        except Gone:
            pass
        try:
            return await stat_path(volume, path + b"/" + entry.name, follow=False)
        except NotFound:
            return None

    entries = await list_directory(volume, path, describe=True)
    found: list[Stat] = []
    for first in range(0, len(entries), _STATS_AT_ONCE):
        found += filter(
            None, await gather(map(stat_entry, entries[first : first + _STATS_AT_ONCE]))
        )
    return found
