"""Files' bytes, in blocks with checksums. Within `have`, what no block holds is zeros.

These calls change the node that they are given, and the caller saves it.
"""

import sqlite3
from collections.abc import Callable

from msgspec.structs import replace

from pfs.client.offline.records import Node, seal, unseal
from pfs.client.volume import Bytes
from pfs.core.errors import Damaged
from pfs.core.limits import KIB
from pfs.core.ranges import INFINITY, RangeSet

BLOCK = 64 * KIB


class Content:
    def __init__(self, database: sqlite3.Connection, tick: Callable[[], int]) -> None:
        self._execute = database.execute
        self._tick = tick

    def read(self, node: Node, start: int, end: int) -> bytes:
        data = bytearray(end - start)
        for number, sealed in self._execute(
            "SELECT number, data FROM blocks WHERE content = ? AND number BETWEEN ? AND ?",
            (node.content, start // BLOCK, (end - 1) // BLOCK),
        ):
            low = max(start, number * BLOCK)
            part = unseal(sealed)[low - number * BLOCK : end - number * BLOCK]
            data[low - start : low - start + len(part)] = part
        return bytes(data)

    def stored(self, node: Node) -> RangeSet:
        """All of `have` but the holes."""
        rows = self._execute("SELECT number FROM blocks WHERE content = ?", (node.content,))
        return node.have.intersection((at * BLOCK, (at + 1) * BLOCK) for (at,) in rows)

    def fill(self, node: Node, start: int, data: Bytes) -> None:
        """Keep bytes that the file has already."""
        view = memoryview(data)
        for low, high in node.have.gaps(start, start + len(data)):
            self._put(node, low, view[low - start : high - start])

    def write(self, node: Node, start: int, data: Bytes) -> None:
        if start > node.inode.size:
            self.resize(node, start)
        self._put(node, start, memoryview(data))
        node.inode = replace(
            node.inode, size=max(node.inode.size, start + len(data)), checksum=None
        )
        node.stamp = self._tick()

    def resize(self, node: Node, size: int) -> None:
        kept = min(size, node.inode.size)
        number, within = divmod(kept, BLOCK)
        tail = self._block(node, number)[:within]
        self._execute(
            "DELETE FROM blocks WHERE content = ? AND number >= ?", (node.content, number)
        )
        self._set_block(node, number, tail)
        for ranges in (node.have, node.dirty, node.loose):
            ranges.remove(kept, INFINITY)
        node.have.add(kept, size)
        node.inode = replace(node.inode, size=size, checksum=None)
        node.stamp = self._tick()

    def clear(self, node: Node) -> None:
        self._execute("DELETE FROM blocks WHERE content = ?", (node.content,))
        node.have = RangeSet()
        node.stamp = self._tick()

    def drop_damaged(self, node: Node, start: int, end: int) -> None:
        """Forget the blocks in this range that do not match their checksums."""
        for number in range(start // BLOCK, (end - 1) // BLOCK + 1):
            try:
                self._block(node, number)
            except Damaged:
                self._set_block(node, number, b"")
                node.have.remove(number * BLOCK, (number + 1) * BLOCK)

    def hand_over(self, giver: Node, taker: Node) -> None:
        self.clear(taker)
        taker.content, taker.have = giver.content, giver.have
        giver.content, giver.have = self._tick(), RangeSet()

    def _put(self, node: Node, start: int, data: memoryview) -> None:
        node.have.add(start, start + len(data))
        while data:
            number, within = divmod(start, BLOCK)
            part, data = data[: BLOCK - within], data[BLOCK - within :]
            start += len(part)
            if len(part) == BLOCK:
                self._set_block(node, number, bytes(part))
            else:
                old = self._block(node, number)
                head = old[:within].ljust(within, b"\0")
                self._set_block(node, number, b"".join((head, part, old[within + len(part) :])))

    def _block(self, node: Node, number: int) -> bytes:
        row = self._execute(
            "SELECT data FROM blocks WHERE content = ? AND number = ?", (node.content, number)
        ).fetchone()
        return unseal(row[0]) if row else b""

    def _set_block(self, node: Node, number: int, data: bytes) -> None:
        place = node.content, number
        if data == bytes(len(data)):
            self._execute("DELETE FROM blocks WHERE content = ? AND number = ?", place)
        else:
            self._execute("REPLACE INTO blocks VALUES (?, ?, ?)", (*place, seal(data)))
