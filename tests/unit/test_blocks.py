from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from pfs.client.blocks import BlockPool, FileBlocks

BLOCK = 4
edges = st.integers(0, 100) | st.integers(0, 25).map(lambda index: index * BLOCK)
records = st.tuples(st.integers(0, 20), st.integers(1, 3)).map(lambda it: (True, it[0], sum(it)))


def bytes_kept_alive(pool):
    parts = [data for run in pool.order for _, data in run.records or [(0, run.data)]]
    buffers = [getattr(part, "obj", part) for part in parts]
    return sum({id(buffer): len(buffer) for buffer in buffers}.values())


class BlockTests(SynchronousTestCase):
    def setUp(self):
        self.pool = BlockPool(1 << 20)
        self.blocks = FileBlocks(self.pool, 1, BLOCK)

    @settings(derandomize=True, deadline=None, database=None, max_examples=500)
    @given(st.lists(st.tuples(st.booleans(), edges, edges) | records, max_size=30))
    def test_what_is_valid_reads_as_written_and_pieces_never_change(self, steps):
        pool = BlockPool(64 * 5 * BLOCK)
        blocks, model, taken = FileBlocks(pool, 1, BLOCK), bytearray(100), []
        for number, (writes, *span) in enumerate(steps):
            start, end = sorted(span)
            if writes and start < end:
                model[start:end] = buffer = bytearray(range(number, number + end - start))
                blocks.put(start, memoryview(buffer))
                buffer[:] = bytes(len(buffer))
            else:
                blocks.invalidate(start, end)
            for low, high in blocks.valid:
                self.assertEqual(blocks.get(low, high), model[low:high])
                taken.append((blocks.pieces(low, high), bytes(model[low:high])))
            in_use = {at // BLOCK for low, high in blocks.valid for at in range(low, high)}
            self.assertEqual(len(blocks), len(in_use))
            self.assertLessEqual(bytes_kept_alive(pool), len(in_use) * BLOCK)
            self.assertEqual(pool.capacity - pool.free, len(in_use) * BLOCK)
        for pieces, expected in taken:
            self.assertEqual(b"".join(pieces), expected)

    def test_whole_blocks_pass_through_without_a_copy(self):
        data = bytes(range(16))
        self.blocks.put(16, data)
        self.assertIs(self.blocks.get(16, 32), data)

    def test_records_in_rising_order_pass_through_without_a_copy(self):
        written = [bytes([number]) * 3 for number in range(9)]
        for number, record in enumerate(written):
            self.blocks.put(3 * number, record)
        self.assertEqual({id(it.obj) for it in self.blocks.pieces(0, 27)}, set(map(id, written)))

    def test_stray_blocks_keep_no_large_buffer_alive(self):
        for start in range(0, 1600, 16):
            self.blocks.put(start, bytes(16))
            self.blocks.invalidate(start + BLOCK, start + 16)
        self.assertEqual([len(run.data) for run in self.pool.order], [BLOCK] * 100)
