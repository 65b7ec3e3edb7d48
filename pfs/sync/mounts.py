"""Which local paths are the cluster itself, seen through `pfs mount`."""

import os
import re
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

from pfs.client.paths import resolve
from pfs.client.volume import Volume, timed
from pfs.core.names import is_within

Run = Callable[[Callable[[], Any]], Awaitable[Any]]
"""Runs a call that blocks."""


async def path_in_cluster(volume: Volume, run: Run, local: bytes) -> bytes | None:
    """None unless `local`, which need not exist, is in a mount of this cluster."""
    real, mounts = await run(lambda: (os.path.realpath(local), _mounts()))
    point = max((it for it in mounts if is_within(real, it)), key=len, default=None)
    if point is None or not await _shows(volume, run, point, mounts[point]):
        return None
    path: bytes = os.path.join(mounts[point], os.path.relpath(real, point))
    return os.path.normpath(path)


async def mounted_below(volume: Volume, run: Run, local: bytes) -> list[bytes]:
    """The directories of this cluster that are mounted inside `local`."""
    real, mounts = await run(lambda: (os.path.realpath(local), _mounts()))
    return [
        top
        for point, top in mounts.items()
        if point != real and is_within(point, real) and await _shows(volume, run, point, top)
    ]


async def _shows(volume: Volume, run: Run, point: bytes, top: bytes) -> bool:
    """A mount does not name its cluster, but a time in nanoseconds tells two apart."""
    try:
        before = await run(partial(os.stat, point))
        inode = await timed(volume, volume.stat((await timed(volume, resolve(volume, top))).file))
        after = await run(partial(os.stat, point))
    except TimeoutError:
        raise
    except OSError:
        return False
    return bool(before.st_ctime_ns <= inode.changed_ns <= after.st_ctime_ns)


def _mounts() -> dict[bytes, bytes]:
    """By mount point, the directory that it shows. Only a bind mount shows less than the root."""
    try:
        lines = Path("/proc/self/mountinfo").read_bytes().split(b"\n")
    except OSError:
        return {}
    rows = [line.split(b" ") for line in lines if b" - fuse.pfs " in line]
    return {_unescaped(row[4]): _unescaped(row[3]) for row in rows}


def _unescaped(field: bytes) -> bytes:
    return re.sub(rb"\\([0-7]{3})", lambda found: bytes([int(found[1], 8)]), field)
