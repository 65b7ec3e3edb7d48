"""A client with a bug sends well-formed messages. The server carries on for everyone else."""

from attrs import evolve

from pfs.client.cached_file import CachedFile
from pfs.core.inode import ROOT
from pfs.core.ranges import INFINITY
from pfs.wire.callback import GivenUp
from pfs.wire.metadata.feed import RecordConflict
from pfs.wire.metadata.files import Report
from pfs.wire.metadata.names import ConflictNote, Make, Once, Ownership
from tests.protocol.sharing import SharingTestCase

TOO_LARGE = Report(1, INFINITY, (), 0, 0, 1)


class FaultyClientTests(SharingTestCase):
    def answer_revokes_with(self, given):
        self.begin(b"old")
        self.read(self.open(self.a, "r"))
        self.sim.node("a").volume._session.asked = lambda request: (
            given if type(request).__name__ == "Revoke" else None
        )

    def overwrite(self):
        file = self.open(self.b)
        self.do(file.pwrite(b"new", 0))
        self.do(file.close())
        self.assertEqual(self.do(self.b.fetch("/f")), b"new")

    def test_a_serial_that_is_used_twice_does_not_stop_the_server(self):
        self.begin()
        for name in b"x", b"y":
            self.sim.ask(Make(Once(1000), ROOT, name, 0o40755, Ownership(0, 0)))
        self.assertEqual(self.do(self.b.listdir()), ["f", "x", "y"])

    def test_a_claim_with_an_impossible_report_does_not_stop_the_server(self):
        self.begin(b"old")
        self.read(self.open(self.a))
        claim = CachedFile.claim
        self.patch(CachedFile, "claim", lambda it: evolve(claim(it), report=TOO_LARGE))
        self.sim.reset_connections("a")
        self.sim.advance(1)
        self.overwrite()

    def test_a_holder_that_gives_up_too_little_is_evicted(self):
        self.answer_revokes_with(GivenUp((0, 1), False, None))
        self.overwrite()
        self.assertLess(self.sim.node("meta-1").program.leader().files.revokes_sent, 100)

    def test_a_holder_that_answers_with_an_impossible_report_is_evicted(self):
        self.answer_revokes_with(GivenUp((0, INFINITY), False, TOO_LARGE))
        self.overwrite()

    def test_a_report_from_a_client_that_only_reads_changes_nothing(self):
        self.answer_revokes_with(GivenUp((0, INFINITY), False, evolve(TOO_LARGE, size=99)))
        self.overwrite()

    def test_a_conflict_note_of_any_length_is_kept_within_bounds(self):
        self.begin()
        note = ConflictNote(b"/deep" * 10_000 + b"/name", "c" * 10_000, partial=False)
        self.sim.ask(RecordConflict(self.file_id, note))
        [conflict] = self.do(self.a.conflicts())
        self.assertEqual((len(conflict.original), len(conflict.client)), (4096, 255))
        self.assertTrue(conflict.original.endswith("/deep/name"))
