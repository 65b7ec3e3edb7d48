"""One client of a chaos run. It notes each operation on disk before it starts it."""

import pickle
import sys
import time
from random import Random

from twisted.internet import task
from twisted.internet.defer import ensureDeferred

import pfs
from pfs.runtime.system import SystemRuntime
from pfs.runtime.waiting import gather
from tests.checker import History
from tests.checker.workload import FOLDERS, LOCKED, Workload


def recorded(path):
    """The operations in a worker's journal, each in its last state."""
    operations = {}
    with open(path, "rb") as journal:
        try:
            while True:
                operations.update(pickle.load(journal))
        except (EOFError, pickle.UnpicklingError):
            return list(operations.values())


async def work(reactor, journal, job):
    history, unfinished = History(), {}

    def note():
        last = len(history.operations) - 1
        unfinished.update(list(enumerate(history.operations))[max(0, last) :])
        journal.write(pickle.dumps(unfinished))
        for index in [index for index, it in unfinished.items() if it.end < time.monotonic()]:
            del unfinished[index]

    client, mix = await pfs.connect(job["config"]), job["mix"]
    runtime, random = SystemRuntime(reactor), Random(job["seed"])
    workload = Workload(
        job["name"], client, runtime, random, mix, history, time.monotonic, iter(job["tags"])
    )
    workload.on_start = note
    if job["role"] == "prepare":
        await gather(map(client.mkdir, FOLDERS))
        await gather(map(client.create, (*mix.files, LOCKED)))
    elif job["role"] == "work":
        await gather(workload.run(job["steps"]) for _ in range(2))
    else:
        await workload.read_names()
        for path in mix.files:
            await workload.read(await workload.open(path, "r"), 0, 1 << 20)
        copies = [(it.original, await client.fetch(it.path)) for it in await client.conflicts()]
        sys.stdout.buffer.write(pickle.dumps(copies))
    note()
    await client.close()


if __name__ == "__main__":
    job = pickle.load(sys.stdin.buffer)
    with open(job["journal"], "wb", buffering=0) as journal:
        task.react(lambda reactor: ensureDeferred(work(reactor, journal, job)))
