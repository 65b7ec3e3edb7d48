"""Very many calls, files or ranges at once. Work is counted, not timed."""

import errno

from twisted.internet.defer import ensureDeferred

from pfs.client import reading
from pfs.client.pins import Pin
from pfs.core import limits
from pfs.core.limits import KIB
from pfs.core.locks import Lock, LockKind
from pfs.meta.tokens import FileTokens, Want
from pfs.runtime.waiting import gather
from tests.protocol.sharing import SharingTestCase


class CrowdTests(SharingTestCase):
    def count_calls(self, owner, name):
        calls, real = [0], getattr(owner, name)

        def counted(*arguments):
            calls[0] += 1
            return real(*arguments)

        self.patch(owner, name, counted)
        return calls

    def test_a_step_through_the_token_queue_looks_at_each_request_a_few_times(self):
        looks = []

        class Watched(Want):
            def __getattribute__(self, name):
                looks.append(name)
                return super().__getattribute__(name)

        tokens = FileTokens()
        tokens.grant_if_free(1, write=True)
        tokens.queue += [Watched(2, False, (2 * n, 2 * n + 1)) for n in range(500)]
        self.assertEqual(len(tokens.step(0)), 500)
        self.assertLess(looks.count("required"), 10 * 500)

    def test_a_queue_of_appends_is_not_walked_for_each_of_them(self):
        self.begin(client={"cache_size": 2 * KIB})
        file = self.open(self.a)
        looks = self.count_calls(Pin, "blocks")
        self.do(gather([file.append(b"x" * 100) for _ in range(500)]))
        self.assertEqual(self.do(file.stat()).size, 50_000)
        self.assertLess(looks[0], 20 * 500)

    def test_a_crowd_of_reads_is_not_walked_for_each_of_them(self):
        self.patch(reading, "_READS_AT_ONCE", 8)
        self.begin(bytes(range(256)) * 400)
        file = self.open(self.a, "r")
        looks = self.count_calls(Pin, "blocks")
        results = self.do(gather([file.pread(1, 512 * n + n) for n in range(199, -1, -1)]))
        self.assertEqual(b"".join(it.data for it in reversed(results)), bytes(range(200)))
        self.assertLess(looks[0], 30 * 200)

    def test_writers_take_turns_at_a_small_cache(self):
        self.begin(client={"cache_size": 4 * KIB}, data_servers=1)
        files = [self.do(self.a.open(f"/{n}", "w")) for n in range(3)]
        long = [it.pwrite(bytes(200 * KIB), 0) for it in files[:2]]
        self.do(files[2].pwrite(bytes(4 * KIB), 0))
        for write in long:
            self.assertNoResult(write)
        self.do(gather(long))

    def test_interleaved_writers_do_not_collect_ranges_without_end(self):
        self.patch(limits, "RANGES_HELD", 300)
        self.begin()
        files = [self.open(self.a), self.open(self.b)]
        for offset, byte in enumerate(b"ab" * 1500):
            self.do(files[offset % 2].pwrite(bytes([byte]), offset))
        self.assertLess(len(self.tokens()), 2 * (300 + 257))
        self.assertEqual(self.do(self.a.fetch("/f")), b"ab" * 1500)

    def test_locked_ranges_are_limited_and_can_always_be_unlocked(self):
        self.patch(limits, "RANGES_HELD", 5)
        self.begin()
        handle = self.do(self.sim.node("a").volume.open(self.file_id, True))
        locks = [Lock(1, LockKind.SHARED, 2 * n, 2 * n + 1) for n in range(6)]
        for lock in locks[:5]:
            self.do(handle.set_lock(lock, wait=False))
        self.assertEqual(self.fails(handle.set_lock(locks[5], wait=False)).errno, errno.ENOLCK)
        self.do(handle.set_lock(Lock(1, LockKind.UNLOCK), wait=False))
        self.do(handle.set_lock(locks[5], wait=False))

    def test_a_data_server_dies_while_many_files_wait_to_be_settled(self):
        self.begin(data_servers=1)
        self.do(gather([self.a.open(f"/{n}", "w") for n in range(400)]))
        meta = self.sim.node("meta-1").program.leader()
        self.sim.crash("a")
        ensureDeferred(meta.evict(self.sim.node("a").volume.meta.session))
        self.sim.until(lambda: len(meta.settler._room.waiting) > 300)
        self.sim.crash("data-1")
        self.sim.advance(0.1)
        self.sim.restart("data-1")
        self.sim.until(lambda: not any(it.unsettled for it in meta.files.active.values()), 30)
