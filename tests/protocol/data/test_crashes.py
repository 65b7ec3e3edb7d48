"""A kill or a power loss before every call that changes the disk, and again while recovering."""

from contextlib import closing
from copy import deepcopy
from random import Random

from attrs import define

from pfs.core import errors
from pfs.data import identity, recovery
from pfs.data.identity import DiskIdentity
from pfs.data.journal import Journal
from pfs.data.layout import GROUP_BLOCKS, PAGE_BYTES
from pfs.data.marks import MarkFile
from pfs.data.records import SlotKey
from pfs.data.store import Store
from pfs.wire.data import Sync, Write
from pfs.wire.metadata.servers import ReportLoss
from pfs.wire.orders import Chores, Delete, Prepare, Trim
from tests.protocol.data.faulty_disk import FaultyDisk
from tests.protocol.data.rig import BLOCK, LEASE, DataTest, noise, ref

KEY = SlotKey(1, 0)
EDGE = GROUP_BLOCKS * BLOCK
SCRIPT = [
    ("write", (0, 1500)),
    ("write", (1500, 2000)),
    ("sync",),
    ("write", (100, 10)),
    ("write", (3500, 700)),
    ("write", (1024, 2048)),
    ("sync",),
    ("write", (EDGE - 1500, 4000)),
    ("overtaken sync",),
    ("write", (EDGE + 2000, 3000)),
    ("wait",),
    ("write", *((at, 5) for at in range(7, 40 * BLOCK, 4 * BLOCK))),
    ("trim", 2500),
    ("write", (2600, 100)),
    ("prepare",),
    ("write", (5000, 100)),
    ("delete",),
]


@define
class Model:
    """What a slot may hold. `versions` runs from its last synced content to its latest."""

    generation: int | None = None
    """None: the slot is absent."""
    versions: tuple = (b"",)

    def allows(self, generation, data, versions):
        if generation != self.generation or data is None:
            return generation == self.generation
        if data in versions:
            return True
        if not len(versions[0]) <= len(data) <= len(versions[-1]):
            return False
        padded = [version.ljust(len(data), b"\0") for version in versions]
        return all(
            data[at : at + 64] in (parts := [version[at : at + 64] for version in padded])
            or all(byte in old for byte, *old in zip(data[at : at + 64], *parts, strict=False))
            for start in range(0, len(data), 4096)
            if all(data[start : start + 4096] != old[start : start + 4096] for old in padded)
            for at in range(start, min(len(data), start + 4096), 64)
        )


def recover(disk):
    """The slot's generation and bytes after a restart, and whether a loss is to be reported."""
    with closing(Store(disk, KEY.file)) as store:
        store.journal.recover()
        slot, lost = store.files.find(KEY), KEY in store.journal.losses
        if slot is None:
            return None, None, lost
        generation = slot.header.generation
        return generation, b"".join(store.read(ref(1, generation, 9), 0, 1 << 20)), lost


def snapshots(disk, action):
    """The disk before each change that `action` makes, and after the last."""
    taken = []
    disk.before = lambda call, path: taken.append(disk.after_kill())
    action()
    disk.before = lambda call, path: None
    return [*taken, disk.after_kill()]


class Crashes(DataTest):
    def perform(self, model, step, *args):
        generation, latest = model.generation or 0, model.versions[-1]
        to = ref(1, generation, 9)
        if step == "write":
            parts = [noise(length, offset) for offset, length in args]
            self.finish(self.peer.call(Write(to, BLOCK, True, args), parts))
            for (offset, length), part in zip(args, parts, strict=True):
                latest = latest[:offset].ljust(offset, b"\0") + part + latest[offset + length :]
            model.generation, model.versions = generation, (*model.versions, latest)
        elif step == "sync":
            self.call(Sync(to))
            model.versions = (latest,)
        elif step == "overtaken sync":
            self.world.stall("pfs-sync")
            self.peer.call(Sync(to))
            self.world.settle()
        elif step == "wait":
            self.world.resume("pfs-sync")
            self.world.advance(LEASE)
            model.versions = (latest,)
        elif step == "trim":
            self.order(Chores((Trim(1, 0, generation + 1, args[0]),), ()))
            model.generation, model.versions = generation + 1, (latest[: args[0]],)
        elif step == "prepare":
            self.order(Prepare(ref(1, generation + 1, 9), BLOCK))
            model.generation, model.versions = generation + 1, (b"",)
        else:
            self.order(Chores((), (Delete(1, 0, 9),)))
            model.generation, model.versions = None, (b"",)

    def crash_points(self):
        """Each disk, with the models from before and after the step that it interrupts."""
        model = Model()
        for step in SCRIPT:
            before = deepcopy(model)
            *during, done = snapshots(self.disk, lambda step=step: self.perform(model, *step))
            after = deepcopy(model)
            yield from ((step, disk, before, after) for disk in during)
            yield step, done, after, after

    def check(self, step, disk, before, after, power_lost):
        generation, data, lost = recover(disk)
        self.assertFalse(lost and not power_lost, step)
        # Unless a loss is reported, all that was answered is there.
        answered = before.versions if lost else before.versions[-1:]
        if step[0] == "write":
            allowed = after.allows(generation, data, (*answered, after.versions[-1]))
        else:
            allowed = after.allows(generation, data, after.versions)
        self.assertTrue(allowed or before.allows(generation, data, answered), step)

    def check_everywhere(self, power_losses):
        random = Random(0)
        for step, disk, *models in self.crash_points():
            self.check(step, disk.after_kill(), *models, power_lost=False)
            for _ in range(power_losses):
                self.check(step, disk.after_power_loss(random), *models, power_lost=True)

    def test_a_crash_anywhere_keeps_what_was_promised(self):
        self.check_everywhere(power_losses=8)

    def test_so_does_another_crash_anywhere_in_the_recovery(self):
        random = Random(1)
        for step, disk, *models in self.crash_points():
            power_lost = random.random() < 0.7
            first = disk.after_power_loss(random) if power_lost else disk
            for second in snapshots(first, lambda first=first: recover(first)):
                if random.random() < 0.3:
                    self.check(step, second, *models, power_lost)
                else:
                    self.check(step, second.after_power_loss(random), *models, power_lost=True)

    def test_so_does_a_crash_while_the_marks_of_two_periods_are_released(self):
        model, random = Model(), Random(4)
        for step in [("write", (0, 9000)), ("overtaken sync",), ("write", (9000, 100))]:
            self.perform(model, *step)
        for _ in range(10):
            first = self.disk.after_power_loss(random)
            for second in snapshots(first, lambda first=first: recover(first))[-4:] * 4:
                self.check(step, second.after_power_loss(random), model, model, power_lost=True)

    def test_the_checker_notices_each_missing_safeguard(self):
        for owner, name, broken in [
            (MarkFile, "commit", MarkFile.write),
            (Journal, "_note_loss", lambda self, key: None),
            (recovery, "after_kill", lambda files, marks: None),
            (recovery, "after_loss", recovery.after_kill),
            (FaultyDisk, "sync_directory", lambda self, path: None),
        ]:
            self.boot(FaultyDisk())
            patch = self.patch(owner, name, broken)
            self.assertRaises((self.failureException, errors.PFSError), self.check_everywhere, 4)
            patch.restore()

    def test_no_crash_blesses_damage_that_a_write_or_trim_has_met(self):
        data, random = noise(3 * BLOCK), Random(2)
        self.write(0, data)
        self.call(Sync(ref()))
        self.world.advance(LEASE)
        self.disk.flip(KEY.path, PAGE_BYTES + BLOCK + 5)

        def meet_damage():
            self.assertRaises(errors.Damaged, self.write, BLOCK + 100, b"x")
            self.write(0, data[:BLOCK])
            self.write(2 * BLOCK, data[2 * BLOCK :])
            self.order(Chores((Trim(1, 0, 1, 2 * BLOCK - 1),), ()))
            self.write(0, data, ref(1, 1))

        healed = 0
        for disk in snapshots(self.disk, meet_damage):
            for crashed in [disk.after_kill(), *(disk.after_power_loss(random) for _ in range(4))]:
                try:
                    self.assertEqual(recover(crashed)[1][: BLOCK + 101], data[: BLOCK + 101])
                    healed += 1
                except errors.Damaged:
                    pass
        self.assertTrue(healed)

    def test_the_identity_survives_any_crash_while_it_is_made_or_updated(self):
        disk, random = FaultyDisk(), Random(3)
        for crashed in snapshots(disk, lambda: identity.claim(disk, DiskIdentity("first"))):
            found = identity.claim(crashed.after_power_loss(random), DiskIdentity("second"))
            self.assertTrue(found.disk == "first" or "slots" not in crashed.names)
        newer = DiskIdentity("first", epoch=2)
        for crashed in snapshots(disk, lambda: identity.save(disk, newer)) * 5:
            found = identity.claim(crashed.after_power_loss(random), DiskIdentity("second"))
            self.assertEqual(found.disk, "first")
        self.assertEqual(found, newer)

    def test_a_clean_stop_or_some_idle_seconds_leave_nothing_to_report(self):
        for end in (lambda: self.finish(self.server.stop()), lambda: self.world.advance(LEASE)):
            self.boot(FaultyDisk())
            self.write(0, b"kept")
            end()
            self.boot(self.disk.after_power_loss(Random(0)))
            self.assertEqual((self.read(), self.meta.all(ReportLoss)), (b"kept", []))
