"""Chores, making and mending copies, listing, and the scrub."""

from pfs.core import errors
from pfs.data import storage
from pfs.data.layout import PAGE_BYTES
from pfs.data.records import SlotKey
from pfs.wire.data import SlotRef
from pfs.wire.metadata.servers import ReportDamage
from pfs.wire.orders import Chores, Delete, Digest, Inspect, ListSlots, Prepare, Pull, Source, Trim
from tests.protocol.data.faulty_disk import FaultyDisk
from tests.protocol.data.rig import BLOCK, DataTest, noise, ref

PATH = SlotKey(1, 0).path
DATA = noise(3 * BLOCK + 100)
COPY = ref(epoch=2)


class Orders(DataTest):
    def test_trims_apply_once_in_order_and_never_extend(self):
        self.write(0, DATA)
        chores = Chores((Trim(1, 0, 1, 10), Trim(1, 0, 2, 500), Trim(9, 0, 1, 0)), ())
        self.order(chores)
        self.write(20, b"x", ref(1, 2))
        self.order(chores)
        self.assertEqual(self.read(of=ref(1, 2)), DATA[:10] + bytes(10) + b"x")
        self.assertRaises(errors.Missing, self.read, of=ref(9, 1))

    def test_a_prepared_slot_refuses_all_that_is_older(self):
        self.write(0, DATA)
        self.order(Prepare(COPY, BLOCK))
        self.assertRaises(errors.Outdated, self.order, Prepare(COPY, BLOCK))
        self.assertRaises(errors.Outdated, self.write, 0, b"x", ref(epoch=1))
        self.order(Chores((), (Delete(1, 0, 1),)))
        self.assertEqual(self.read(of=COPY), b"")
        self.order(Chores((), (Delete(1, 0, 2),) * 2))
        self.assertRaises(errors.Missing, self.read, of=COPY)

    def test_a_prepared_slot_may_keep_its_first_bytes(self):
        self.write(0, DATA)
        newer = SlotRef(1, 0, 5, 2)
        self.assertEqual(self.order(Prepare(newer, BLOCK, keep=BLOCK + 7)), BLOCK + 7)
        self.assertEqual(self.read(of=newer), DATA[: BLOCK + 7])
        self.assertRaises(errors.Outdated, self.write, 0, b"x", SlotRef(1, 0, 5, 1))
        self.assertEqual(self.order(Prepare(SlotRef(1, 0, 5, 3), 2 * BLOCK, keep=BLOCK)), 0)
        self.assertEqual(self.order(Prepare(SlotRef(2, 0, 5, 3), BLOCK, keep=BLOCK)), 0)

    def test_the_digest_of_a_range_ignores_the_rest(self):
        self.write(0, DATA, ref(1))
        self.write(BLOCK, DATA[BLOCK : 3 * BLOCK - 1], ref(2))
        alike = [
            len({self.order(Digest(ref(file), start, BLOCK)) for file in (1, 2)}) == 1
            for start in (0, BLOCK, 2 * BLOCK)
        ]
        self.assertEqual(alike, [False, True, False])

    def test_digests_differ_with_bytes_places_and_lengths(self):
        contents = [b"a", b"b", b"a\0", b"a" + bytes(BLOCK), bytes(BLOCK) + b"a"]
        for file, content in enumerate(contents):
            self.write(0, content, ref(file))
        self.assertEqual(len({self.order(Inspect(ref(file))).digest for file in range(5)}), 5)

    def test_every_slot_is_listed_once(self):
        self.patch(storage, "_PAGE_SLOTS", 3)
        slots = [(file, slot) for file in (0, 1, 64, 65, 129, 63, 1 << 62) for slot in (0, 7)]
        for file, slot in slots:
            self.write(0, b"x", ref(file, slot=slot))
        self.disk.close(self.disk.open("slots/01/notes.txt", create=True))
        pages = [self.order(ListSlots(0))]
        while pages[-1].next is not None:
            pages.append(self.order(ListSlots(pages[-1].next)))
        self.assertEqual(sorted(slot for page in pages for slot in page.slots), sorted(slots))
        self.assertEqual(len(pages), 4)


class Pulls(DataTest):
    def setUp(self):
        super().setUp()
        self.start(FaultyDisk(), "data-2")
        self.source = self.connect(server=2, address="data-2:1")
        self.order(Prepare(COPY, BLOCK))

    def pull(self, offset=0, length=1 << 20, **options):
        return Pull(COPY, Source(2, "data-2:1"), offset, length, **options)

    def test_a_copy_has_the_sources_length_and_digest_but_holes_for_zeros(self):
        content = DATA + bytes(100 * BLOCK) + DATA + bytes(100 * BLOCK)
        self.write(0, content, peer=self.source)
        self.write(50 * BLOCK, b"left by a dead writer", COPY)
        counts = [self.order(self.pull(at, 70_001)) for at in range(0, 300_000, 70_001)]
        self.assertEqual(sum(counts), len(content))
        self.assertTrue(self.read(of=COPY) == content)
        self.assertEqual(self.order(Inspect(COPY)), self.order(Inspect(COPY), "data-2"))
        self.assertLess(self.disk.status(PATH).allocated_bytes, 6 * PAGE_BYTES)

    def test_a_longer_target_is_cut_only_inside_the_range(self):
        self.write(0, b"source", peer=self.source)
        self.write(0, DATA, COPY)
        self.order(self.pull(0, 100))
        self.assertEqual(self.read(of=COPY), b"source".ljust(100, b"\0") + DATA[100:])
        self.order(self.pull())
        self.assertEqual(self.read(of=COPY), b"source")

    def test_mending_replaces_damaged_blocks_alone(self):
        other = noise(len(DATA), 1)
        self.write(0, other, peer=self.source)
        self.write(0, DATA, COPY)
        for block in (1, 3):
            self.disk.flip(PATH, PAGE_BYTES + block * BLOCK)
        self.order(self.pull(BLOCK, BLOCK - 1, damaged_only=True))
        self.assertRaises(errors.Damaged, self.read, BLOCK, 1, COPY)
        self.order(self.pull(damaged_only=True))
        blocks = [(other if n % 2 else DATA)[n * BLOCK : (n + 1) * BLOCK] for n in range(4)]
        self.assertEqual(self.read(of=COPY), b"".join(blocks))

    def test_an_overtaken_or_cancelled_pull_writes_nothing(self):
        self.write(0, DATA, peer=self.source)
        meta = self.meta.peers["data-1"]
        meta.call(self.pull()).addErrback(lambda _: None).cancel()
        self.world.settle()
        self.assertEqual(self.read(of=COPY), b"")
        overtaken = meta.call(self.pull())
        self.order(Prepare(ref(epoch=3), BLOCK))
        self.failureResultOf(overtaken, errors.Outdated)

    def test_the_sources_error_names_it(self):
        self.assertIn("data-2", self.assertRaises(errors.Missing, self.order, self.pull()).message)


class Scrubbing(DataTest):
    def test_damage_is_reported_at_the_rate_and_across_restarts(self):
        settings = {"scrub_interval": 100, "scrub_rate": 100_000}
        for file in (1, 2, 3):
            self.write(0, noise(200_000), ref(file))
        self.finish(self.server.stop())
        self.disk.flip(PATH, PAGE_BYTES + BLOCK)
        self.disk.flip(SlotKey(3, 0).path, 0)
        reports = []
        for seconds in (60, 43, 4):
            self.boot(self.disk, **settings)
            self.world.advance(seconds)
            self.finish(self.server.stop())
            reports.append(self.meta.all(ReportDamage))
        first, last = ReportDamage(1, 0, 1, BLOCK, BLOCK), ReportDamage(3, 0, 1, 0, 0)
        self.assertEqual(reports, [[], [first], [last]])
