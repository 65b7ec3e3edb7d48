"""The client's cache: harvester, flusher, read-ahead, write-behind and what it counts."""

from random import Random

from twisted.internet.defer import CancelledError, gatherResults

from pfs.core.limits import MIB
from tests.protocol.sharing import SharingTestCase

CONTENT = Random(1).randbytes(40_000)
LARGE = {"block_size": 65536, "stripe_unit": MIB}


class CacheTests(SharingTestCase):
    def test_a_lone_client_with_cached_data_sends_only_renewals(self):
        self.begin(CONTENT)
        file = self.open(self.a)
        self.read(file)
        before = self.a.stats()
        for _ in range(10):
            self.assertTrue(self.do(file.pwrite(CONTENT, 0)).cache_hit)
            self.assertEqual(self.do(file.pread(MIB, 0)), (CONTENT, True))
            self.assertEqual(self.do(self.a.stat("/f")).size, len(CONTENT))
            self.sim.advance(2)
        after = self.a.stats()
        self.assertEqual(after.metadata_requests, before.metadata_requests)
        self.assertEqual(after.data_requests, before.data_requests)
        self.assertGreater(after.renewals, before.renewals)
        self.assertEqual((after.read_hits - before.read_hits, after.write_hits), (10, 10))

    def test_a_write_never_needs_a_read_first(self):
        self.begin(CONTENT)
        file = self.open(self.a)
        self.do(file.pwrite(b"xy", 511))
        self.assertEqual(self.a.stats().data_requests, 0)
        self.assertEqual(self.read(file), CONTENT[:511] + b"xy" + CONTENT[513:])

    def test_reads_in_flight_are_shared(self):
        self.begin(CONTENT)
        file = self.open(self.a)
        self.read(file, 512, 20480)
        sent = self.a.stats().data_requests
        reads = self.do(gatherResults([file.pread(10, 30720) for _ in range(3)]))
        self.assertEqual([read.data for read in reads], [CONTENT[30720:30730]] * 3)
        self.assertEqual(self.a.stats().data_requests - sent, 1)

    def test_a_sequential_reader_finds_its_next_bytes_fetched(self):
        self.begin(CONTENT)
        file = self.open(self.a)
        hits = []
        for offset in range(0, 20480, 512):
            hits.append(self.do(file.pread(512, offset)).cache_hit)
            self.sim.advance(0.5)
        self.assertEqual(hits, [False] + [True] * 39)

    def test_a_reply_that_an_invalidation_overtook_is_not_cached(self):
        self.begin(b"." * 4096, data_servers=1)
        reader, writer = self.open(self.a, "r"), self.open(self.b)
        self.read(reader, 512, 3584)
        self.sim.partition("data-1", "a", one_way=True)
        self.fails(reader.pread(512, 0, timeout=0.5), TimeoutError)
        self.do(writer.pwrite(b"x", 0))
        self.sim.heal()
        self.sim.advance(1)
        self.assertEqual(self.read(reader, 2), b"x.")

    def test_new_stripes_are_written_behind_on_all_servers(self):
        self.begin(**LARGE)
        file = self.open(self.a)
        for index in range(3):
            self.do(file.pwrite(bytes(MIB), index * MIB))
        self.sim.advance(5)
        self.assertEqual([len(self.sim.slots(server)) for server in self.sim.data], [1, 1, 1])
        self.assertEqual(self.a.stats().data_requests, 3)

    def test_the_flusher_writes_dirty_bytes_on_its_interval(self):
        self.begin(client={"flush_interval": 30})
        version = self.do(self.b.stat("/f")).version
        self.do(self.open(self.a).pwrite(b"abc", 0))
        self.sim.advance(25)
        self.assertEqual(self.a.stats().bytes_sent, 0)
        self.sim.advance(6)
        self.assertEqual((self.a.stats().bytes_sent, self.a.stats().writebacks), (3, 1))
        self.assertGreater(self.do(self.b.stat("/f")).version, version)

    def test_the_harvester_starts_below_the_low_mark_and_stops_at_the_high_one(self):
        marks = {"cache_size": 20 * 512, "harvest_low": 2 * 512, "harvest_high": 6 * 512}
        self.begin(CONTENT, client=marks)
        file = self.open(self.a)
        evictions = []
        for block in range(1, 20):
            self.read(file, 1, block * 2048)
            self.sim.advance(0.1)
            evictions.append(self.a.stats().evictions)
        self.assertEqual(evictions, [0] * 18 + [5])
        hits = [self.do(file.pread(1, block * 2048)).cache_hit for block in (6, 5)]
        self.assertEqual(hits, [True, False])

    def test_a_scan_of_a_file_larger_than_the_cache_leaves_other_files_cached(self):
        self.begin(CONTENT, client={"cache_size": 40 * MIB}, **LARGE)
        self.do(self.b.store("/large", bytes(60 * MIB)))
        small, large = self.open(self.a, "r"), self.do(self.a.open("/large"))
        self.read(small)
        for index in range(60):
            self.assertEqual(self.read(large, MIB, index * MIB), bytes(MIB))
        self.assertEqual(self.do(small.pread(MIB, 0)), (CONTENT, True))

    def test_a_call_larger_than_the_cache_works(self):
        self.begin(client={"cache_size": 1024})
        file = self.open(self.a)
        self.assertEqual(self.do(file.pwrite(CONTENT, 7)), (len(CONTENT), False))
        self.assertEqual(self.read(file), bytes(7) + CONTENT)

    def test_the_caller_may_reuse_its_buffer_at_once(self):
        self.begin()
        self.open(self.b)
        buffer = bytearray(b"abc")
        writing = self.open(self.a).pwrite(buffer, 0)
        buffer[:] = b"xyz"
        self.do(writing)
        self.assertEqual(self.do(self.b.fetch("/f")), b"abc")

    def test_a_cancelled_open_leaves_nothing_open(self):
        self.begin()
        self.do(self.a.stat("/f"))
        self.sim.advance(0.1)
        opening = self.a.open("/f", "r+")
        opening.cancel()
        self.fails(opening, CancelledError)
        self.sim.advance(1)
        self.do(self.b.delete("/f", wait=False))
        self.assertEqual(self.do(self.a.listdir("/")), [])
