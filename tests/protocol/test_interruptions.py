"""Each call is interrupted at one step after another. Nothing may stay held, or be seen stale."""

from itertools import count

from twisted.internet.defer import CancelledError, ensureDeferred

from pfs.core.limits import KIB
from tests.protocol.sharing import SharingTestCase

OLD, NEW = b"o" * 3 * KIB, b"n" * 3 * KIB
STRIDE = 11


async def _in_file(client, mode, work):
    async with await client.open("/f", mode) as file:
        await work(file)


async def _store_if_unchanged(client):
    await client.store("/f", NEW, if_version=(await client.stat("/f")).version + 1)


CALLS = {
    "store": lambda client: client.store("/f", NEW),
    "refused store": _store_if_unchanged,
    "fetch": lambda client: client.fetch("/f"),
    "rewrite": lambda client: _in_file(client, "w", lambda file: file.pwrite(NEW, 0)),
    "append": lambda client: _in_file(client, "a", lambda file: file.append(NEW)),
    "read": lambda client: _in_file(client, "r", lambda file: file.pread(9 * KIB, 0)),
    "create": lambda client: client.open("/g", "x").addCallback(lambda file: file.close()),
    "rename": lambda client: client.rename("/f", "/g"),
}


class InterruptionTests(SharingTestCase):
    def sweep(self, interrupt):
        self.begin(client={"cache_size": 2 * KIB}, data_servers=2)
        for name, call in CALLS.items():
            for steps in count(1, STRIDE):
                self.do(self.b.store("/f", OLD))
                rival = self.open(self.b)
                self.do(rival.pwrite(b"o", 0))
                outcomes, looks = [], count()
                work = ensureDeferred(call(self.a)).addBoth(outcomes.append)
                self.sim.until(lambda: outcomes or next(looks) >= steps)  # noqa: B023
                ran_through = bool(outcomes)
                interrupt(work)
                self.do(work)
                if hasattr(outcomes[0], "trap"):
                    outcomes[0].trap(CancelledError, OSError)
                self.do(rival.close())
                self.sim.advance(0.2)
                self.check_at_rest(f"{name}, after {steps} steps")
                if ran_through:
                    break

    def check_at_rest(self, when):
        names = self.do(self.b.listdir())
        self.assertEqual(self.do(self.a.listdir()), names, when)
        for name in names:
            self.assertEqual(self.do(self.a.stat(name)), self.do(self.b.stat(name)), when)
            self.assertEqual(self.do(self.a.fetch(name)), self.do(self.b.fetch(name)), when)
            self.do(self.b.delete(name, wait=False))
        self.sim.advance(1)
        volume, meta = self.sim.node("a").volume, self.sim.node("meta-1").program.leader()
        held = (
            volume._table.files,
            volume._names.cache._suspended,
            volume.meta._open_serials,
            volume._shared.harvester.pool.order,
            meta.files.active,
            [slot for server in self.sim.data for slot in self.sim.slots(server)],
        )
        self.assertEqual([it for it in held if it], [], when)

    def test_cancellation(self):
        self.sweep(lambda work: work.cancel())

    def test_lost_connections(self):
        self.sweep(lambda _: self.sim.reset_connections("a"))

    def test_cancellation_and_lost_connections(self):
        self.sweep(lambda work: (work.cancel(), self.sim.reset_connections("a")))

    def test_two_restarts_in_a_row(self):
        def restart(_):
            self.do(self.sim.restart("meta-1"))
            self.sim.advance(self.sim.world.random.random() / 30)
            self.do(self.sim.restart("meta-1"))
            self.sim.advance(2)

        self.sweep(restart)
