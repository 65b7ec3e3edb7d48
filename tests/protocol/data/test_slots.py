"""Bytes in slots: what comes back, and what damage and a failing disk do."""

import errno
from random import Random

from pfs.core import errors, limits
from pfs.data.layout import GROUP_BLOCKS, HEADER_BYTES, PAGE_BYTES
from pfs.data.records import SlotKey
from pfs.wire.data import Clone, Read, Sync, Write
from pfs.wire.metadata.servers import Heartbeat, ReportDamage, ReportLoss
from pfs.wire.orders import Chores, Delete, Inspect, Prepare, Trim, Verify
from tests.protocol.data.faulty_disk import FaultyDisk, error
from tests.protocol.data.rig import BLOCK, LEASE, DataTest, noise, ref

PATH = SlotKey(1, 0).path
DATA = noise(3 * BLOCK + 100)


class Bytes(DataTest):
    def test_random_writes_and_trims_match_a_bytearray(self):
        for file, block in enumerate([512, 1000, 65536], 1):
            random, model, generation = Random(block), bytearray(), 0
            edge = min(GROUP_BLOCKS * block, 500_000)
            for _ in range(80):
                at = random.choice([0, edge - 20_000, 2 * edge - 9]) + random.randrange(3) * block
                extents, parts = [], []
                for _ in range(random.choice([1, 1, 30])):
                    at += random.choice([0, 0, 1, block, random.randrange(3000)])
                    length = random.choice([1, 100, block, random.randrange(1, 40_000)])
                    extents.append((at, length))
                    parts.append(random.randbytes(length))
                    model[:] = model.ljust(at, b"\0")
                    model[at : at + length] = parts[-1]
                    at += length
                to = ref(file, generation)
                self.finish(self.peer.call(Write(to, block, True, tuple(extents)), parts))
                if random.random() < 0.2:
                    generation, length = generation + 1, random.randrange(len(model) + 500)
                    self.order(Chores((Trim(file, 0, generation, length),), ()))
                    del model[length:]
                start, length = random.randrange(len(model) + 9), random.randrange(100_000)
                found = self.read(start, length, ref(file, generation))
                self.assertTrue(found == model[start : start + length])
            self.assertTrue(self.read(of=ref(file, generation)) == model)

    def test_the_last_byte_of_the_largest_slot_takes_little_room_and_time(self):
        end = limits.SLOT_BYTES
        self.write(end - 1, b"x")
        self.boot(self.disk.after_kill())
        self.assertEqual(self.read(end - 3), b"\0\0x")
        self.assertEqual(self.order(Verify(ref(), 0, end)).damaged, ())
        self.call(Clone(ref(2), ref(1)))
        self.assertEqual(self.order(Inspect(ref(2))), self.order(Inspect(ref(1))))
        self.assertLess(self.disk.status(SlotKey(2, 0).path).allocated_bytes, 5 * PAGE_BYTES)
        self.assertRaises(errors.TooLarge, self.write, end, b"x")

    def test_malformed_extents_are_refused(self):
        for extents in [((0, 5),), ((0, 3),), ((4, 2), (0, 2)), ((0, 2), (1, 2))]:
            sent = self.peer.call(Write(ref(), BLOCK, True, extents), [b"abcd"])
            self.assertRaises(errors.Invalid, self.finish, sent)
        self.assertRaises(errors.Missing, self.read)

    def test_generation_and_existence_are_checked(self):
        self.assertRaises(errors.Missing, self.write, 0, b"x", create=False)
        self.assertRaises(errors.Missing, self.call, Sync(ref()))
        self.write(0, b"x", ref(generation=2))
        for generation, kind in [(1, errors.Outdated), (3, errors.Behind)]:
            self.assertRaises(kind, self.write, 0, b"y", ref(generation=generation))
            self.assertRaises(kind, self.read, of=ref(generation=generation))
        self.assertEqual(self.read(of=ref(generation=2)), b"x")

    def test_requests_keep_their_order_around_a_clone_and_when_cancelled(self):
        big = noise(2 * GROUP_BLOCKS * BLOCK)
        self.write(0, b"left over", ref(2), block=4096)
        self.world.stall("pfs-disk")
        sent = [
            self.send(0, big, ref(1)),
            self.peer.call(Clone(ref(2), ref(1))),
            self.send(len(big) - 6, b"source", ref(1)),
            self.send(len(big) - 12, b"target", ref(2)),
        ]
        self.world.settle()
        for request in sent:
            request.addErrback(lambda _: None).cancel()
        self.peer.close()
        self.peer = self.connect(connection=2)
        target = self.peer.call(Read(ref(2), 0, len(big)))
        self.world.resume("pfs-disk")
        self.assertTrue(self.finish(target) == big[:-12] + b"target" + big[-6:])
        self.assertTrue(self.read() == big[:-6] + b"source")

    def test_open_files_are_bounded_and_marks_are_shared(self):
        syncs = []
        self.disk.before = lambda call, path: call == "sync" and syncs.append(path)
        for sent in [self.send(0, b"x", ref(4 * file)) for file in range(300)]:
            self.finish(sent)
        self.assertLess(len(syncs), 10)
        self.assertLess(len(self.disk.handles), 100)

    def test_more_unsynced_slots_than_marks(self):
        self.world.stall("pfs-writeback")
        for file in range(1100):
            self.write(0, b"x", ref(4 * file))
        self.boot(self.disk.after_power_loss(Random(0)))
        lost = {file for report in self.meta.all(ReportLoss) for file, _ in report.slots}
        for file in range(0, 4400, 4):
            self.assertTrue(self.read(of=ref(file)) == b"x" or file in lost)

    def test_used_room_is_counted(self):
        def used():
            self.world.advance(LEASE / 4)
            return self.meta.all(Heartbeat)[-1].used_bytes

        self.write(0, DATA)
        self.assertEqual(used(), 2 * PAGE_BYTES)
        self.boot(self.disk.after_kill())
        self.write(0, DATA, ref(2))
        self.assertEqual(used(), 4 * PAGE_BYTES)
        self.order(Chores((Trim(1, 0, 1, 0),), (Delete(2, 0, 0),)))
        self.assertEqual(used(), PAGE_BYTES)


class Damage(DataTest):
    def setUp(self):
        super().setUp()
        self.write(0, DATA)
        self.write(0, noise(len(DATA), 1), ref(2))

    def test_a_bit_flipped_after_a_kill_is_never_blessed(self):
        unsynced = self.disk.after_kill()
        self.call(Sync(ref()))
        places = [0, 9, 20, HEADER_BYTES - 1, HEADER_BYTES + 9, PAGE_BYTES, PAGE_BYTES + 3100]
        for crashed in (unsynced, self.disk):
            for offset in places:
                disk = crashed.after_kill()
                disk.flip(PATH, offset)
                self.boot(disk)
                self.assertRaises(errors.Damaged, self.read)

    def test_a_spoiled_file_is_never_read_as_zeros(self):
        size = self.disk.status(PATH).size
        other = self.disk.names[SlotKey(2, 0).path].cached.read(0, size)
        spoilers = [
            *(lambda disk, n=n: disk.names[PATH].cached.truncate(n) for n in (0, 600, size - 1)),
            *(lambda disk, n=n: disk.tamper(PATH, n, bytes(size - n)) for n in (0, HEADER_BYTES)),
            *(lambda disk, n=n: disk.tamper(PATH, n, other[n:]) for n in (0, HEADER_BYTES)),
            lambda disk: disk.names.pop(PATH),
        ]
        clean = self.disk.after_kill()
        for spoil in spoilers:
            self.boot(clean.after_kill())
            self.assertEqual(self.read(), DATA)
            spoil(self.disk)
            self.assertRaises((errors.Damaged, errors.Missing), self.read)
            self.boot(clean.after_kill())
            self.write(0, DATA)
            disk = self.disk.after_kill()
            spoil(disk)
            self.boot(disk)
            self.assertRaises((errors.Damaged, errors.Missing), self.read)

    def test_only_a_whole_block_heals(self):
        self.disk.flip(PATH, PAGE_BYTES + BLOCK + 5)
        self.disk.flip(PATH, PAGE_BYTES + 3 * BLOCK)
        failure = self.assertRaises(errors.Damaged, self.write, BLOCK + 500, b"x")
        self.assertIn("data-1: the block at byte 1024 of slot 0 of file 1", failure.message)
        verdict = self.order(Verify(ref(), 0, 1 << 40))
        self.assertEqual(verdict.damaged, ((BLOCK, BLOCK), (3 * BLOCK, 100)))
        self.assertEqual(self.read(0, BLOCK), DATA[:BLOCK])
        self.write(BLOCK - 1, DATA[BLOCK - 1 : 2 * BLOCK + 1])
        self.write(3 * BLOCK, DATA[3 * BLOCK :])
        self.assertEqual(self.read(), DATA)

    def test_a_trim_into_damage_completes_and_keeps_it(self):
        self.disk.flip(PATH, PAGE_BYTES + BLOCK + 5)
        self.order(Chores((Trim(1, 0, 1, BLOCK + 10),), ()))
        self.assertRaises(errors.Damaged, self.read, of=ref(1, 1))
        self.assertEqual(self.read(0, BLOCK, ref(1, 1)), DATA[:BLOCK])

    def test_a_damaged_header_stops_no_chore_and_no_prepare(self):
        for file in (1, 2):
            self.disk.flip(SlotKey(file, 0).path, 12)
        self.boot(self.disk.after_kill())
        self.assertRaises(errors.Damaged, self.write, 0, DATA)
        self.order(Chores((Trim(1, 0, 1, 0),), (Delete(2, 0, 0),)))
        self.assertRaises(errors.Missing, self.read, of=ref(2))
        self.order(Prepare(ref(1, 1, 5), BLOCK))
        self.assertEqual(self.read(of=ref(1, 1, 5)), b"")

    def test_an_emptied_directory_has_no_slots_and_takes_none(self):
        self.disk.names.clear()
        self.assertRaises(errors.Missing, self.read)
        self.assertRaises(errors.Missing, self.write, 0, b"x", ref(3))
        self.assertRaises(errors.Missing, self.order, Chores((Trim(1, 0, 1, 0),), ()))

    def test_a_slot_that_vanishes_before_its_sync_is_not_begun_again(self):
        del self.disk.names[PATH]
        self.assertRaises(errors.Missing, self.write, len(DATA), b"more")


class FailingDisk(DataTest):
    def test_a_full_disk_keeps_what_it_has_and_goes_on(self):
        far = 3 * GROUP_BLOCKS * BLOCK
        self.write(0, DATA)
        self.write(far, DATA)
        self.write(0, DATA, ref(2))
        whole = DATA.ljust(far, b"\0") + DATA
        self.disk.full = True
        for offset, file in [(far + len(DATA), 1), (far // 2, 1), (9 * BLOCK, 1), (0, 3)]:
            self.assertRaises(errors.NoSpace, self.write, offset, noise(9000), ref(file))
        self.assertTrue(self.read() == whole)
        self.assertRaises(errors.Missing, self.read, of=ref(3))
        self.boot(self.disk.after_kill())
        self.order(Chores((Trim(1, 0, 1, far // 2 + 1),), (Delete(2, 0, 0),)))
        self.boot(self.disk.after_power_loss(Random(0)))
        self.assertTrue(self.read(of=ref(1, 1)) == whole[: far // 2 + 1])
        self.disk.full = False
        self.write(far, DATA, ref(1, 1))
        self.assertTrue(self.read(of=ref(1, 1)) == whole)

    def fail_once(self, failing_call, prefix):
        def before(call, path):
            if call == failing_call and path.startswith(prefix):
                self.disk.before = lambda call, path: None
                raise error(errno.EIO)

        self.disk.before = before

    def test_a_failed_sync_never_becomes_a_success(self):
        for call in ("sync", "sync_directory"):
            for in_background in (False, True):
                self.boot(FaultyDisk())
                self.write(0, DATA)
                self.fail_once(call, "slots/")
                self.world.advance(LEASE if in_background else 0)
                for request in (Sync(ref()), Sync(ref()), Read(ref(), 0, 1)):
                    self.assertRaises((errors.Damaged, errors.Missing), self.call, request)
                self.assertEqual(self.meta.all(ReportDamage), [ReportDamage(1, 0, 1, 0, 0)])
                self.boot(self.disk.after_kill())
                self.assertEqual(self.meta.all(ReportLoss), [ReportLoss(((1, 0),))])

    def test_a_slot_whose_sync_failed_can_be_trimmed_replaced_and_deleted(self):
        for file in (1, 2):
            self.write(0, DATA, ref(file))
            self.fail_once("sync", "slots/")
            self.assertRaises(errors.Missing, self.call, Sync(ref(file)))
        self.order(Chores((Trim(1, 0, 1, 5),), (Delete(2, 0, 0),)))
        self.assertRaises(errors.Damaged, self.call, Sync(ref(1, 1)))
        self.order(Prepare(ref(1, 1, 1), BLOCK))
        self.write(0, DATA, ref(1, 1, 1))
        self.call(Sync(ref(1, 1, 1)))

    def test_no_write_lands_under_a_mark_that_could_not_be_synced(self):
        self.write(0, DATA)
        self.call(Sync(ref()))
        self.fail_once("sync", "marks")
        self.assertRaises(errors.Missing, self.write, 0, b"new")
        self.assertEqual(self.read(), DATA)
        self.write(0, b"new")
        self.boot(self.disk.after_power_loss(Random(0)))
        self.assertEqual(self.meta.all(ReportLoss), [ReportLoss(((1, 0),))])

    def test_a_slow_sync_holds_up_no_read_or_write(self):
        self.write(0, DATA)
        self.world.stall("pfs-sync")
        syncing = self.peer.call(Sync(ref()))
        self.write(0, b"later")
        self.assertEqual(self.read(0, 5), b"later")
        self.assertNoResult(syncing)
        self.world.resume("pfs-sync")
        self.successResultOf(syncing)
        self.boot(self.disk.after_power_loss(Random(0)))
        self.assertEqual(self.read(5), DATA[5:])
