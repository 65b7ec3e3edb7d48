"""Changing a file takes away its set-id bits and capabilities. The kernel leaves that to us."""

import stat
from contextlib import suppress

from pfs.client.volume import Volume
from pfs.core.errors import NoAttribute
from pfs.core.inode import Inode
from pfs.wire.metadata.names import Attributes

_CAPABILITY = b"security.capability"


def without_set_id(inode: Inode, group: int) -> int:
    """Its permission bits after a caller in `group` has changed it."""
    mode = stat.S_IMODE(inode.mode) & ~stat.S_ISUID
    if inode.mode & stat.S_IXGRP or group not in (0, inode.gid):
        mode &= ~stat.S_ISGID
    return mode


async def drop_capability(volume: Volume, inode: Inode) -> None:
    if inode.xattr_count and _CAPABILITY in await volume.xattrs(inode.id):
        with suppress(NoAttribute):
            await volume.set_xattr(inode.id, _CAPABILITY, None)


async def drop_privileges(volume: Volume, file: int, group: int, set_id_too: bool) -> Inode:
    """Returns the inode as it was."""
    inode = await volume.describe(file)
    await drop_capability(volume, inode)
    mode = without_set_id(inode, group)
    if set_id_too and mode != stat.S_IMODE(inode.mode):
        await volume.set_attributes(file, Attributes(mode=mode))
    return inode
