"""Races that the simulator found, each told as a short story."""

from twisted.internet.defer import CancelledError

from tests.protocol.sharing import SharingTestCase

_TINY_CACHE = {"cache_size": 512}


class Fsync(SharingTestCase):
    def test_it_ends_though_another_client_has_truncated_the_file(self):
        self.begin(b"abcdef")
        mine, theirs = self.open(self.a), self.open(self.b)
        self.do(theirs.truncate(2))
        self.sim.advance(1)
        self.assertLess(self.seconds_for(mine.fsync()), 1)

    def test_it_covers_slots_that_another_client_has_made(self):
        self.begin()
        mine, theirs = self.open(self.a), self.open(self.b)
        self.do(theirs.pwrite(b"x" * 3000, 0))
        self.do(theirs.close())
        self.do(mine.fsync())
        self.assertEqual([node.program.counters["syncs"] for node in self.sim.data], [1, 1, 1])


class WriteLargerThanTheCache(SharingTestCase):
    def test_stat_sees_no_size_in_between(self):
        self.begin(client=_TINY_CACHE)
        mine, theirs = self.open(self.a), self.open(self.b)
        writing, sizes = mine.pwrite(b"x" * 20_000, 0), set()
        while not writing.called:
            sizes.update(self.do(file.stat()).size for file in (theirs, mine))
        self.assertEqual(sizes - {0}, {20_000})

    def test_the_size_does_not_go_back_if_it_is_cancelled(self):
        self.begin(client=_TINY_CACHE)
        mine, theirs = self.open(self.a), self.open(self.b)
        writing = mine.pwrite(b"x" * 20_000, 0)
        self.assertEqual(self.do(theirs.stat()).size, 20_000)
        writing.cancel()
        self.fails(writing, CancelledError)
        self.do(mine.close())
        self.assertEqual(len(self.read(theirs)), 20_000)
