"""What the pages show of files. Each view reads a bounded number of rows."""

from heapq import nlargest
from itertools import islice

from attrs import frozen

from pfs.core.errors import NotADirectory
from pfs.core.inode import ROOT, Inode
from pfs.core.names import printable, split_path, to_text
from pfs.meta import tree
from pfs.meta.server import MetaServer
from pfs.meta.store.transaction import Transaction

PAGE_NAMES = 200
_CONFLICTS = 10
_OPEN_FILES = 6
_OPEN_FILES_COMPARED = 2000


@frozen
class Found:
    path: bytes
    inode: Inode


@frozen
class Place(Found):
    children: list[tuple[bytes, Inode]]
    more: bool


@frozen
class Conflict:
    path: bytes
    client: str
    created_ns: int


def find(path: bytes, after: bytes, tx: Transaction) -> Place:
    names: list[bytes] = []
    inode = tx.inode(ROOT)
    for name in split_path(path):
        if not inode.is_directory:
            kind = "a link, which this page does not follow" if inode.is_symlink else "no directory"
            raise NotADirectory(f"{printable(names[-1])} is {kind}")
        if name == b"..":
            inode, names = tx.inode(inode.parent), names[:-1]
        else:
            inode = tree.child(tx, inode.id, name)
            names.append(name)
    entries = tx.tables.entries(inode.id, after, PAGE_NAMES + 1) if inode.is_directory else []
    children = [(entry.name, tx.inode(entry.file)) for entry in entries[:PAGE_NAMES]]
    return Place(b"/" + b"/".join(names), inode, children, len(entries) > PAGE_NAMES)


def newest_conflicts(tx: Transaction) -> list[Conflict]:
    statement = (
        "SELECT file, client, created_ns FROM conflicts WHERE file > 0 ORDER BY file DESC LIMIT ?"
    )
    return [
        Conflict(path, to_text(client), created_ns)
        for file, client, created_ns in tx.tables.query(statement, _CONFLICTS)
        if (path := _a_path(tx, file))
    ]


async def most_shared(server: MetaServer) -> list[Found]:
    """The files on which the most clients hold tokens."""
    active = islice(server.files.active.values(), _OPEN_FILES_COMPARED)
    held = (file for file in active if file.tokens.holdings)
    ids = [file.id for file in nlargest(_OPEN_FILES, held, lambda it: len(it.tokens.holdings))]

    def read(tx: Transaction) -> list[Found]:
        return [Found(path, tx.inode(file)) for file in ids if (path := _a_path(tx, file))]

    return await server.ledger.run(read, publish=False)


def _a_path(tx: Transaction, file: int) -> bytes | None:
    rows = tx.tables.query("SELECT directory, name FROM entries WHERE file = ? LIMIT 1", file)
    return tx.tables.path(*rows[0]) if rows else None
