"""Why `stat` asks several writers twice, even if only one of them can grow the file."""

from tests.protocol.sharing import SharingTestCase


class LateAnswerTests(SharingTestCase):
    """`a` writes inside the file and is asked late. Only `b` can grow it."""

    def share(self, **options):
        self.begin(bytes(4096), **options)
        self.inside, self.grower = self.open(self.a), self.open(self.b)
        self.do(self.inside.pwrite(b"a", 0))
        self.do(self.grower.pwrite(b"b", 4096))

    def stat_with_a_late_question(self):
        asker = self.sim.client("asker")
        self.do(asker.stat("/f"))
        callbacks = self.sim.node(self.a).volume._table.shared.link._peers[1].transport
        callbacks.pauseProducing()
        answer = self.still_waiting(asker.stat("/f"), 0.1)

        def finish():
            callbacks.resumeProducing()
            return self.do(answer)

        return finish

    def test_size_and_time_are_of_one_moment(self):
        self.share()
        finish = self.stat_with_a_late_question()
        self.do(self.grower.pwrite(b"b", 5000))
        self.sim.advance(0.1)
        between = self.sim.node(self.b).volume.runtime.wall_ns()
        self.sim.advance(0.1)
        self.do(self.inside.pwrite(b"a", 0))
        found = finish()
        self.assertFalse(
            found.size == 4097 and found.modified_ns > between,
            "the size from before a write, with the time of a later one",
        )

    def test_half_of_a_large_write_is_never_the_size(self):
        self.share(client={"cache_size": 8192})
        other = self.open(self.sim.client("other"))
        self.do(other.pwrite(b"c", 2048))
        self.do(other.close())
        finish = self.stat_with_a_late_question()
        writing = self.grower.pwrite(bytes(400_000), 4097)
        self.do(self.grower.fsync())
        self.read(self.inside, 1, 2048)
        self.do(writing)
        self.assertIn(finish().size, (4097, 404_097))
