"""A change by an unprivileged caller clears a file's set-id bits. The kernel leaves that to us."""

import stat

from pfs.client.volume import Volume
from pfs.core.inode import Inode
from pfs.wire.metadata.names import Attributes


def cleared_mode(inode: Inode, group: int) -> int | None:
    """Its permission bits after a caller in `group` has changed it. None if they stay."""
    mode = stat.S_IMODE(inode.mode) & ~stat.S_ISUID
    if inode.mode & stat.S_IXGRP or group not in (0, inode.gid):
        mode &= ~stat.S_ISGID
    return None if inode.is_directory or mode == stat.S_IMODE(inode.mode) else mode


async def clear_set_id(volume: Volume, inode: Inode, group: int) -> None:
    mode = cleared_mode(inode, group)
    if mode is not None:
        await volume.set_attributes(inode.id, Attributes(mode=mode))
