"""Extended attributes. Access lists and capabilities are refused: nothing would honour them."""

import os

from pfs.client.volume import Volume
from pfs.core.errors import NoAttribute, OutOfRange, Unsupported
from pfs.mount import kernel
from pfs.mount.coherence import KernelCache
from pfs.mount.device import Request
from pfs.mount.dispatch import Handler
from pfs.mount.kernel import Opcode

_NAMESPACES = (b"user.", b"trusted.", b"security.")


class Xattrs:
    def __init__(self, volume: Volume, cache: KernelCache) -> None:
        self._volume = volume
        self._cache = cache

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.GETXATTR: self._get,
            Opcode.LISTXATTR: self._list,
            Opcode.SETXATTR: self._set,
            Opcode.REMOVEXATTR: self._remove,
        }

    async def _get(self, request: Request) -> bytes:
        name = _supported(request.body[kernel.XATTR_IN.size : -1])
        value = (await self._volume.xattrs(request.file)).get(name)
        if value is None:
            raise NoAttribute("there is no such attribute")
        return _fitted(request, value)

    async def _list(self, request: Request) -> bytes:
        names = sorted(await self._volume.xattrs(request.file))
        visible = [name for name in names if request.uid == 0 or not name.startswith(b"trusted.")]
        return _fitted(request, b"".join(name + b"\0" for name in visible))

    async def _set(self, request: Request) -> bytes:
        _, flags = kernel.XATTR_IN.unpack_from(request.body)
        name, _, value = request.body[kernel.XATTR_IN.size :].partition(b"\0")
        exists = {os.XATTR_CREATE: False, os.XATTR_REPLACE: True}.get(flags)
        return await self._change(request.file, name, value, exists)

    async def _remove(self, request: Request) -> bytes:
        return await self._change(request.file, request.body[:-1], None, exists=True)

    async def _change(
        self, file: int, name: bytes, value: bytes | None, exists: bool | None
    ) -> bytes:
        await self._volume.set_xattr(file, _supported(name), value, exists)
        self._cache.attributes_changed(file)
        return b""


def _supported(name: bytes) -> bytes:
    if not name.startswith(_NAMESPACES) or name == b"security.capability":
        raise Unsupported("the mount keeps no such attribute")
    return name


def _fitted(request: Request, value: bytes) -> bytes:
    room, _ = kernel.XATTR_IN.unpack_from(request.body)
    if not room:
        return kernel.SIZE_OUT.pack(len(value))
    if len(value) > room:
        raise OutOfRange("the buffer is too small")
    return value
