"""The mount against a scripted kernel, for the races that a real one shows only now and then."""

import errno
import os
import struct
from itertools import count

from twisted.logger import Logger

from pfs.client.handle import OnlineHandle
from pfs.mount import dispatch, kernel
from pfs.mount.device import Request
from pfs.mount.filesystem import FileSystem
from pfs.mount.kernel import Opcode
from pfs.mount.pages import Dropper
from pfs.runtime.waiting import Signal
from tests.protocol.sharing import SharingTestCase

PAGE = os.sysconf("SC_PAGESIZE")


class ScriptedKernel:
    """Stands in for `Device`."""

    def __init__(self):
        self.answers = {}
        self.notices = []
        self.has_inode = True

    def start(self):
        pass

    def reply(self, unique, body):
        assert unique not in self.answers
        self.answers[unique] = body

    refuse = reply

    def expire_attributes(self, file):
        self.notices.append(("expire", file))
        return self.has_inode

    def drop_pages(self, file, start, end):
        self.notices.append(("drop", start, end))

    def store(self, file, offset, data):
        self.notices.append(("store", offset, data))


class MountTests(SharingTestCase):
    def setUp(self):
        super().setUp()
        self.begin(b"x" * PAGE, client={"timeout": 5})
        self.volume = self.a._volume
        self.kernel, self.uniques = ScriptedKernel(), count(1)
        FileSystem(self.volume, self.kernel).start()
        self.ask(Opcode.INIT, kernel.INIT_IN.pack(7, 45, 0, 0xFFFFFFFF, 0xFFFFFFFF))
        self.ask(Opcode.LOOKUP, b"f\0", file=1)

    def send(self, opcode, body, file=None, thread=7, data=b""):
        unique = next(self.uniques)
        file = file or self.file_id
        self.kernel.received(Request(opcode, unique, file, 0, 0, thread, body, memoryview(data)))
        return unique

    def answer(self, unique, seconds=0.1):
        self.sim.advance(seconds)
        return self.kernel.answers.get(unique)

    def ask(self, *request, **details):
        return self.answer(self.send(*request, **details))

    def open_here(self, flags=os.O_RDWR):
        return kernel.OPEN_OUT.unpack(self.ask(Opcode.OPEN, kernel.OPEN_IN.pack(flags)))

    def read_page(self, handle, thread=7):
        return self.ask(Opcode.READ, kernel.TRANSFER_IN.pack(handle, 0, PAGE, 0, 0), thread=thread)

    def get_attributes(self, handle=0):
        return self.send(Opcode.GETATTR, kernel.GETATTR_IN.pack(bool(handle), handle))

    def promised_seconds(self, unique=None):
        return kernel.ATTR_OUT.unpack_from(self.answer(unique or self.get_attributes()))[0] / 1e9

    def block_drops(self):
        """As a locked page does. Returns what lets them go on."""
        unblocked, run = Signal(), Dropper.run

        async def blocked(dropper, work):
            await unblocked.wait()
            await run(dropper, work)

        self.patch(Dropper, "run", blocked)
        return unblocked.fire

    def test_an_unexpected_exception_is_answered_and_logged(self):
        self.patch(self.volume, "lookup", lambda *_: 1 / 0)
        events = []
        self.patch(dispatch, "_log", Logger(observer=events.append))
        self.assertEqual(self.ask(Opcode.LOOKUP, b"f\0", file=1), errno.EIO)
        self.assertEqual(self.ask(Opcode.READ, b"too short"), errno.EIO)
        kinds = [event["log_failure"].type for event in events]
        self.assertEqual(kinds, [ZeroDivisionError, struct.error])

    def test_an_unknown_request_is_answered(self):
        self.assertEqual(self.ask(4000, b""), errno.ENOSYS)

    def test_a_lock_wait_outlasts_the_timeout_but_not_an_interrupt(self):
        def lock(owner):
            body = kernel.LOCK_IN.pack(self.open_here()[0], owner, 0, 9, 1, 7, 0)
            return self.send(Opcode.SETLKW, body)

        self.assertEqual(self.answer(lock(1)), b"")
        waiting = lock(2)
        self.assertIsNone(self.answer(waiting, 20))
        self.send(Opcode.INTERRUPT, kernel.NUMBER.pack(waiting))
        self.assertEqual(self.answer(waiting), errno.EINTR)

    def test_news_is_promised_only_when_it_is_repeated(self):
        self.assertGreater(self.promised_seconds(), 0)
        self.do(self.open(self.b).truncate(1))
        self.assertEqual(self.kernel.notices, [("expire", self.file_id)])
        self.assertEqual(self.promised_seconds(), 0)

    def test_a_promise_ends_before_the_lease(self):
        self.volume.meta.trusted_until = self.volume.runtime.now() + 0.4
        self.assertTrue(0 < self.promised_seconds() < 0.4)

    def test_a_promise_is_withdrawn_when_the_connection_is_lost(self):
        self.promised_seconds()
        self.volume.meta.reconnect()
        self.sim.advance(0.1)
        self.assertEqual(self.kernel.notices, [("expire", self.file_id)])

    def test_a_promise_is_withdrawn_when_an_own_change_suspends_its_token(self):
        self.promised_seconds()
        self.open_here()
        self.assertEqual(self.kernel.notices, [("expire", self.file_id)])

    def test_an_inode_that_the_kernel_is_still_making_is_expired_once_it_is_there(self):
        self.promised_seconds()
        self.kernel.has_inode = False
        self.open(self.b)
        self.kernel.has_inode, self.kernel.notices = True, []
        self.sim.advance(2)
        self.assertEqual(self.kernel.notices, [("expire", self.file_id)])

    def test_a_revoke_does_not_wait_for_pages_but_attributes_and_opens_do(self):
        handle, flags = self.open_here()
        self.assertEqual(flags, kernel.OPEN_KEEP_CACHE)
        self.read_page(handle)
        unblock = self.block_drops()
        self.do(self.open(self.b).pwrite(b"y", 5))
        attributes = self.get_attributes(handle)
        opening = self.send(Opcode.OPEN, kernel.OPEN_IN.pack(os.O_RDONLY))
        self.assertEqual((self.answer(attributes), self.answer(opening)), (None, None))
        unblock()
        self.assertEqual(self.promised_seconds(attributes), 0)
        self.assertEqual(self.kernel.notices, [("drop", 0, PAGE)])
        self.assertEqual(kernel.OPEN_OUT.unpack(self.answer(opening))[1], kernel.OPEN_DIRECT_IO)

    def test_a_reader_gets_a_new_size_even_if_the_kernel_ignores_the_reply(self):
        handle, _ = self.open_here()
        self.do(self.open(self.b).append(b"tail"))
        self.assertIsInstance(self.answer(self.get_attributes(handle)), bytes)
        self.assertEqual(self.kernel.notices[0], ("store", PAGE + 3, b"l"))

    def test_a_page_that_another_thread_read_just_before_its_write_is_dropped(self):
        handle, _ = self.open_here()
        write = kernel.TRANSFER_IN.pack(handle, 0, 1, 0, 0)
        for reader, notices in (7, []), (8, [("drop", 0, PAGE)]):
            self.read_page(handle, thread=reader)
            self.ask(Opcode.WRITE, write, data=b"y", thread=7)
            self.assertEqual(self.kernel.notices, notices)

    def test_a_written_page_is_dropped_by_a_revoke_that_comes_before_the_write_returns(self):
        handle, _ = self.open_here()
        write, returns = OnlineHandle.write, Signal()

        async def slow(*arguments):
            await write(*arguments)
            await returns.wait()

        self.patch(OnlineHandle, "write", slow)
        self.ask(Opcode.WRITE, kernel.TRANSFER_IN.pack(handle, 0, 1, 0, os.O_DSYNC), data=b"y")
        self.do(self.open(self.b).truncate(0))
        returns.fire()
        self.sim.advance(0.1)
        self.assertIn(("drop", 0, PAGE), self.kernel.notices)

    def test_the_second_attempt_to_open_a_name_cannot_lose_its_file(self):
        def open_after_replacement():
            entry = self.ask(Opcode.LOOKUP, b"f\0", file=1)
            self.do(self.b.store("/f", b"another"))
            self.sim.advance(0.5)
            [file, _] = kernel.ENTRY_OUT.unpack_from(entry)
            return self.ask(Opcode.OPEN, kernel.OPEN_IN.pack(os.O_RDONLY), file=file)

        self.assertEqual(open_after_replacement(), errno.ESTALE)
        self.assertIsInstance(open_after_replacement(), bytes)

    def test_a_file_that_is_written_again_and_again_is_closed_only_at_the_end(self):
        def append():
            opening = self.send(Opcode.OPEN, kernel.OPEN_IN.pack(os.O_WRONLY | os.O_APPEND))
            handle, _ = kernel.OPEN_OUT.unpack(self.answer(opening, 0.03))
            write = kernel.TRANSFER_IN.pack(handle, 0, 1, kernel.BYPASSES_PAGES, os.O_APPEND)
            self.answer(self.send(Opcode.WRITE, write, data=b"y"), 0.01)
            self.answer(self.send(Opcode.FLUSH, kernel.FLUSH_IN.pack(handle, 1)), 0.03)
            self.send(Opcode.RELEASE, kernel.NUMBER.pack(handle))
            return self.a.stats().metadata_requests

        self.assertEqual(len(set([append() for _ in range(6)][1:])), 1)
        self.sim.advance(1)
        self.assertEqual([mode for _, mode, _, _ in self.tokens()], ["read"])
        self.assertEqual(self.do(self.b.stat("/f")).size, PAGE + 6)
