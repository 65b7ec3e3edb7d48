"""Names and small files that a client learns without asking for each."""

from pfs.core import limits
from pfs.core.limits import KIB, MIB
from tests.protocol.sharing import SharingTestCase


class LookAheadTests(SharingTestCase):
    def requests_for(self, client, step):
        before = client.stats().metadata_requests
        step()
        return client.stats().metadata_requests - before

    def test_a_new_directory_is_known_to_be_empty_until_another_client_fills_it(self):
        self.begin()
        self.do(self.a.mkdir("/d"))
        absent = self.requests_for(self.a, lambda: self.fails(self.a.stat("/d/x")))
        self.assertEqual(absent, 0)
        self.do(self.b.create("/d/x"))
        self.assertEqual(self.do(self.a.listdir("/d")), ["x"])

    def test_many_lookups_in_one_directory_fetch_its_listing_page_by_page(self):
        self.patch(limits, "LISTING_PAGE", 200)
        self.begin()
        paths = [f"/d/{number}" for number in range(400)]
        for path in ["/d", *paths]:
            self.do(self.a.mkdir(path))
        asked = self.requests_for(self.b, lambda: [self.do(self.b.stat(it)) for it in paths])
        self.assertLess(asked, 150)
        self.assertEqual(len(self.do(self.b.listdir("/d"))), 400)
        self.do(self.a.rename("/d/7", "/d/new"))
        self.fails(self.b.stat("/d/7"), FileNotFoundError)
        self.assertEqual(self.do(self.b.stat("/d/new")).name, "new")


class OpenAheadTests(SharingTestCase):
    def setUp(self):
        self.begin()
        self.paths = [f"/d/{number:03}" for number in range(100)]
        self.do(self.a.mkdir("/d"))
        for path in self.paths:
            self.do(self.a.store(path, path.encode()))

    def scan(self, paths):
        """What `b` reads, with a pause after each file."""
        self.do(self.b.listdir("/d"))
        results = []
        for path in paths:
            file = self.do(self.b.open(path))
            results.append(self.do(file.pread(1 << 20, 0)))
            self.do(file.close())
            self.sim.advance(0.1)
        return results

    def holders(self, path):
        self.file_id = self.do(self.a.stat(path)).id
        return [client for client, *_ in self.tokens()]

    def test_a_scan_finds_its_next_files_cached(self):
        results = self.scan(self.paths)
        self.assertEqual([it.data for it in results], [it.encode() for it in self.paths])
        self.assertTrue(all(it.cache_hit for it in results[20:]))
        self.assertLess(self.b.stats().metadata_requests, 30)

    def test_a_file_that_was_read_ahead_is_never_stale(self):
        self.scan(self.paths[:25])
        written, truncated, replaced, deleted = changed = self.paths[30:34]
        self.assertTrue(all("b" in self.holders(path) for path in changed))
        self.do(self.do(self.a.open(written, "r+")).pwrite(b"new", 0))
        self.do(self.a.open(truncated, "w"))
        self.do(self.a.store(replaced, b"other"))
        self.do(self.a.delete(deleted))
        self.assertEqual([it.data for it in self.scan(changed[:3])], [b"new030", b"", b"other"])
        self.fails(self.b.open(deleted), FileNotFoundError)
        self.sim.advance(5)
        self.assertEqual(sum(len(self.sim.slots(server)) for server in self.sim.data), 99)

    def test_writers_and_large_files_are_left_alone(self):
        written, large = self.paths[30:32]
        self.do(self.do(self.a.open(written, "r+")).pwrite(b"new", 0))
        self.do(self.a.store(large, bytes(200_000)))
        self.scan(self.paths[:25])
        self.assertEqual([self.holders(written), self.holders(large)], [["a"], ["a"]])
        self.assertEqual(self.a.stats().revokes, 0)

    def test_an_open_outlasts_a_restart_that_meets_its_batch(self):
        self.do(self.b.listdir("/d"))
        files = [self.do(self.a.stat(path)).id for path in self.paths]
        self.sim.pause("meta-1")
        self.b._volume._table.ahead.open(files)
        opening = self.still_waiting(self.b.open(self.paths[50]), 0.5)
        self.sim.restart("meta-1")
        self.assertEqual(self.read(self.do(opening)), b"/d/050")


class CostOfOpeningAheadTests(SharingTestCase):
    def make(self, count, size, **options):
        self.begin(**options)
        self.do(self.b.mkdir("/d"))
        paths = [f"/d/{number:04}" for number in range(count)]
        for path in paths:
            self.do(self.b.store(path, bytes(size)))
        self.do(self.a.scandir("/d"))
        return paths

    async def scan(self, paths, read=True):
        for path in paths:
            async with await self.a.open(path, "r") as file:
                if read:
                    await file.pread(MIB, 0)

    def test_an_open_does_not_wait_for_a_recall_on_another_file(self):
        paths = self.make(40, 10)
        silent = self.sim.client("silent")
        self.do(silent.stat(paths[30]))
        self.sim.pause(silent)
        change = self.still_waiting(self.b.set_attributes(paths[30], mode=0o600), 0.1)
        seconds = self.seconds_for(self.scan(paths[:25]))
        self.do(change)
        self.assertLess(seconds, 1)

    def test_a_scan_with_a_small_cache_fetches_each_file_once(self):
        paths = self.make(
            300, 1000, client={"cache_size": 8 * MIB}, block_size=64 * KIB, stripe_unit=MIB
        )
        self.do(self.scan(paths))
        self.assertLessEqual(self.a.stats().data_requests, 1.1 * len(paths))

    def test_a_scan_that_reads_nothing_fetches_nothing(self):
        paths = self.make(200, 4000)
        self.do(self.scan(paths, read=False))
        self.sim.advance(1)
        self.assertEqual(self.a.stats().bytes_fetched, 0)
