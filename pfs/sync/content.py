"""What identifies a content: SHA-256 of each block, and of them all."""

from hashlib import sha256

from attrs import frozen
from crc32c import crc32c

from pfs.core.limits import KIB, MIB
from pfs.sync.model import Local

SMALL_BYTES = MIB
"""A file up to this size is handled in one piece."""

HASH_BYTES = 32
_MOST_BLOCKS = 32768


@frozen
class Content:
    stamp: Local
    digest: bytes
    blocks: bytes = b""
    """The hashes of its blocks, unless it is small."""
    checksum: int = 0
    data: bytes | None = None
    """All of a small file, or a link's target."""
    sure: bool = False
    has_writer: bool = False


def block_bytes(size: int) -> int:
    block = 64 * KIB
    while block * _MOST_BLOCKS < size:
        block *= 2
    return block


def link_digest(target: bytes) -> bytes:
    return sha256(b"link" + target).digest()


class Hasher:
    def __init__(self, size: int) -> None:
        self.checksum = 0
        self._size = size
        self._block = block_bytes(size)
        self._hashes = bytearray()
        self._current = sha256()
        self._filled = 0

    def add(self, data: bytes) -> None:
        self.checksum = crc32c(data, self.checksum)
        rest = memoryview(data)
        while rest:
            piece, rest = rest[: self._block - self._filled], rest[self._block - self._filled :]
            self._current.update(piece)
            self._filled += len(piece)
            if self._filled == self._block:
                self._hashes += self._current.digest()
                self._current, self._filled = sha256(), 0

    def finish(self) -> tuple[bytes, bytes]:
        """The digest, and the block hashes that are worth keeping."""
        hashes = bytes(self._hashes) + (self._current.digest() if self._filled else b"")
        return sha256(b"file" + hashes).digest(), hashes if self._size > SMALL_BYTES else b""


def block_hash(blocks: bytes, index: int) -> bytes:
    return blocks[index * HASH_BYTES : (index + 1) * HASH_BYTES]


def changed_blocks(content: Content, old_size: int, old_blocks: bytes) -> list[int]:
    count = len(content.blocks) // HASH_BYTES
    if block_bytes(old_size) != block_bytes(content.stamp.size):
        return list(range(count))
    return [n for n in range(count) if block_hash(content.blocks, n) != block_hash(old_blocks, n)]
