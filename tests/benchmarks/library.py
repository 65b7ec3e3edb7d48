"""The workloads of peers/workloads.py, through the Deferred API.

python -m tests.benchmarks.library CONFIG_A CONFIG_B [WORKLOAD ...]
"""

import json
import multiprocessing
import random
import sys
import time

from twisted.internet import task
from twisted.internet.defer import ensureDeferred
from twisted.internet.threads import deferToThread

import pfs
from pfs.runtime.waiting import gather
from tests.benchmarks.peers.workloads import KIB, MIB, busy_seconds

IN_FLIGHT = 64
_RECORD, _RECORDS = 47008, 2000
_SPAWN = multiprocessing.get_context("spawn")


async def timed(work):
    start = time.perf_counter()
    await work
    return time.perf_counter() - start


async def in_flight(operation, items, count=IN_FLIGHT):
    async def lane():
        for item in remaining:
            await operation(item)

    remaining = iter(items)
    await gather(lane() for _ in range(count))


def expect(found, wanted):
    if found != wanted:
        raise RuntimeError("wrong bytes")


def _rank(config, barrier, work, arguments):
    async def run():
        async with await pfs.connect(config) as client:
            await deferToThread(barrier.wait, 60)
            await work(client, *arguments)
            await deferToThread(barrier.wait, 600)

    task.react(lambda _: ensureDeferred(run()))


async def on_both(work, *arguments):
    """Each client in a process of its own. Like a mount, it has connected before the start."""
    barrier = _SPAWN.Barrier(3)
    ranks = [
        _SPAWN.Process(target=_rank, args=(config, barrier, work, (rank, *arguments)), daemon=True)
        for rank, config in enumerate(sys.argv[1:3])
    ]
    for rank in ranks:
        rank.start()
    await deferToThread(barrier.wait, 60)
    seconds = await timed(deferToThread(barrier.wait, 600))
    for rank in ranks:
        await deferToThread(rank.join, 60)
    return seconds


async def stream(a, b, count=1024, **layout):
    block = random.Random(1).randbytes(MIB)

    async def write():
        async with await a.open("/stream", "w", **layout) as file:
            for index in range(count):
                await file.pwrite(block, index * MIB)
            await file.fsync()

    async def read():
        async with await b.open("/stream") as file:
            for index in range(count):
                expect((await file.pread(MIB, index * MIB)).data, block)

    figures = {}
    for name, work in (("write", write), ("read", read)):
        before = busy_seconds()
        figures[f"{name}_mib_s"] = count / await timed(work())
        figures[f"{name}_cpu_s_gib"] = (busy_seconds() - before) * 1024 / count
    await a.delete("/stream")
    return figures


def _offset(layout, rank, index):
    return _RECORD * (rank * _RECORDS + index if layout == "segmented" else index * 2 + rank)


async def _write_records(client, rank, layout):
    record = bytes([rank + 1]) * _RECORD
    async with await client.open(layout, "r+") as file:
        for index in range(_RECORDS):
            await file.pwrite(record, _offset(layout, rank, index))
        await file.fsync()


async def shared_file(a, b):
    figures = {}
    for layout in ("segmented", "strided"):
        await a.create(layout)
        seconds = await on_both(_write_records, layout)
        data = await b.fetch(layout)
        figures[f"{layout}_mib_s"] = 2 * _RECORDS * _RECORD / MIB / seconds
        figures[f"{layout}_wrong_records"] = sum(
            not data.startswith(bytes([rank + 1]) * _RECORD, _offset(layout, rank, index))
            for rank in (0, 1)
            for index in range(_RECORDS)
        )
        await a.delete(layout)
    return figures


async def small_io(a, b):
    blocks, count, rng = 4096, 20000, random.Random(2)
    block = rng.randbytes(4 * KIB)
    async with await a.open("/small", "w") as file:
        await file.pwrite(block * blocks, 0)
    offsets = [rng.randrange(blocks) * len(block) for _ in range(count)]

    async def write():
        for offset in offsets:
            await file.pwrite(block, offset)
        await file.fsync()

    async def read():
        for offset in offsets:
            if (await file.pread(len(block), offset)).data != block:
                raise RuntimeError("wrong bytes")

    async with await a.open("/small", "r+") as file:
        return {
            "write_ops_s": count / await timed(write()),
            "read_ops_s": count / await timed(read()),
        }


async def small_files(a, b):
    names, body = [f"/many/{i}" for i in range(2000)], random.Random(3).randbytes(3901)
    await a.mkdir("/many")

    async def create(name):
        async with await a.open(name, "w") as file:
            await file.pwrite(body, 0)

    async def read(name):
        async with await b.open(name) as file:
            expect((await file.pread(64 * KIB, 0)).data, body)

    steps = {"create_s": create, "stat_s": b.stat, "read_s": read, "delete_s": a.delete}
    return {key: len(names) / await timed(in_flight(step, names)) for key, step in steps.items()}


async def coherence(a, b):
    rounds, stale = 1000, 0
    await a.store("/turns", bytes(4 * KIB))
    files = [await client.open("/turns", "r+") for client in (a, b)]
    start = time.perf_counter()
    for turn in range(1, rounds + 1):
        value = turn.to_bytes(8, "big")
        await files[turn % 2].pwrite(value, 0)
        stale += (await files[1 - turn % 2].pread(8, 0)).data != value
    seconds = time.perf_counter() - start
    await gather(file.close() for file in files)
    return {"stale_reads_of_1000": stale, "turns_s": rounds / seconds}


def _lines(rank):
    return [f"{rank} {i:06}\n".encode() for i in range(1000)]


async def _append_lines(client, rank):
    async with await client.open("/log", "a") as log:
        for line in _lines(rank):
            await log.append(line)


async def append(a, b):
    await a.create("/log")
    seconds = await on_both(_append_lines)
    kept = set((await a.fetch("/log")).splitlines(keepends=True))
    return {"lost_of_2000": len({*_lines(0), *_lines(1)} - kept), "appends_s": 2000 / seconds}


WORKLOADS = {w.__name__: w for w in (stream, shared_file, small_io, small_files, coherence, append)}


async def main():
    async with await pfs.connect(sys.argv[1]) as a, await pfs.connect(sys.argv[2]) as b:
        for name in sys.argv[3:] or WORKLOADS:
            figures = {key: round(it, 2) for key, it in (await WORKLOADS[name](a, b)).items()}
            print(json.dumps({"workload": name} | figures), flush=True)


if __name__ == "__main__":
    task.react(lambda _: ensureDeferred(main()))
