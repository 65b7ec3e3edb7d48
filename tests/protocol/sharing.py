"""Short ways to tell a story about a few clients and one file."""

from twisted.internet.defer import ensureDeferred

from pfs.wire.metadata.admin import GetTokens
from tests.simulation.cluster import SimTestCase


class SharingTestCase(SimTestCase):
    def begin(self, content=b"", client=None, **options):
        """A cluster with the file /f, and the clients `a` and `b`."""
        self.sim = self.cluster(**options)
        self.do = self.sim.run
        self.a, self.b = (self.sim.client(name, **client or {}) for name in "ab")
        maker = self.sim.client("maker")
        self.file_id = self.do(maker.store("/f", content)).id
        self.do(maker.close())

    def open(self, client, mode="r+"):
        return self.do(client.open("/f", mode))

    def read(self, file, length=1 << 20, offset=0):
        return self.do(file.pread(length, offset)).data

    def tokens(self):
        return [
            (token.client, token.mode, token.start, token.end)
            for token in self.sim.ask(GetTokens(self.file_id))
        ]

    def fails(self, work, kind=OSError):
        return self.assertRaises(kind, self.do, work)

    def still_waiting(self, work, seconds):
        work = ensureDeferred(work)
        self.sim.advance(seconds)
        self.assertNoResult(work)
        return work

    def seconds_for(self, work):
        """Virtual ones."""
        start = self.sim.world.time
        self.do(work)
        return self.sim.world.time - start
