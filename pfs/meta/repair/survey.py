"""Finding the files that need something. Nothing leads from a server to its files but a scan."""

from collections import Counter
from collections.abc import AsyncIterator
from functools import partial

from attrs import define, field, frozen

from pfs.core.inode import Inode
from pfs.core.ranges import INFINITY
from pfs.meta.ledger import Ledger
from pfs.meta.repair import damage, plan
from pfs.meta.repair.plan import Outlook
from pfs.meta.store.transaction import Transaction

PAGE_FILES = 500
_NAMED_FILES = 20


@frozen
class Case:
    """A file that is not as it should be."""

    file: int
    has_work: bool
    under_replicated: bool = False
    unreadable: bool = False
    damaged: bool = False
    servers: tuple[int, ...] = ()
    """Those that its recipe names, and that are down or leaving."""


@define
class Tally:
    files: int = 0
    under_replicated: int = 0
    unreadable: int = 0
    first_unreadable: list[int] = field(factory=list)
    with_work: int = 0
    files_on: Counter[int] = field(factory=Counter)
    """For the servers that are down or leaving."""

    def add(self, case: Case) -> None:
        self.files += 1
        self.under_replicated += case.under_replicated
        self.unreadable += case.unreadable
        self.with_work += case.has_work
        self.files_on.update(case.servers)
        if case.unreadable and len(self.first_unreadable) < _NAMED_FILES:
            self.first_unreadable.append(case.file)

    def cross_off(self, case: Case) -> None:
        """An estimate of progress, until the next survey."""
        self.under_replicated = max(0, self.under_replicated - case.under_replicated)
        self.with_work = max(0, self.with_work - 1)
        self.files_on -= Counter(case.servers)


async def cases(ledger: Ledger, outlook: Outlook, every_file: bool) -> AsyncIterator[list[Case]]:
    """A page at a time. Unless `every_file`, only those that the store lists as in need."""
    after = 0
    while after < INFINITY:
        page = partial(_page, outlook, every_file, after)
        found, after = await ledger.run(page, publish=False)
        yield found


def _page(
    outlook: Outlook, every_file: bool, after: int, tx: Transaction
) -> tuple[list[Case], int]:
    inodes = tx.tables.scan(after, PAGE_FILES, "1 = 1" if every_file else "needy = 1")
    last = inodes[-1].id if len(inodes) == PAGE_FILES else INFINITY
    damaged = damage.damaged_files(tx, after, last, PAGE_FILES)
    if len(damaged) == PAGE_FILES:
        last = max(damaged)
    by_id: dict[int, Inode | None] = {inode.id: inode for inode in inodes if inode.id <= last}
    by_id |= {file: tx.tables.inode(file) for file in damaged}
    sound = outlook.up & outlook.keepers.keys()
    found = []
    for file, inode in by_id.items():
        if inode is None:
            found.append(Case(file, has_work=True, damaged=True))
        elif inode.recipe is not None:
            unsound = sorted({server for _, server in inode.recipe.all_copies()} - sound)
            if inode.fault:
                found.append(Case(file, False, unreadable=True, servers=tuple(unsound)))
            elif unsound or file in damaged or not inode.recipe.whole:
                found.append(_case(inode, outlook, damaged.get(file), tuple(unsound)))
    return found, last


def _case(inode: Inode, outlook: Outlook, confirmed: bool | None, unsound: tuple[int, ...]) -> Case:
    unreadable = bool(inode.links and (confirmed or plan.is_out_of_reach(inode, outlook)))
    return Case(
        inode.id,
        confirmed is not None or plan.has_work(inode, outlook),
        not unreadable and plan.is_under_replicated(plan.recipe_of(inode), outlook),
        unreadable,
        confirmed is not None,
        unsound,
    )
