"""How long coming back online takes, and what unchanged files add to that.

python -m tests.benchmarks.offline [--files 10000 100000] [--changed 100]
"""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

from twisted.internet.defer import Deferred
from twisted.internet.task import react

import pfs
from pfs.runtime.waiting import gather
from tests.e2e.cluster import Cluster

_FILE_BYTES = 4096
_FILES_A_FOLDER = 100
_ROUNDS = 3


def path_of(number):
    return f"/tree/{number // _FILES_A_FOLDER}/{number}"


async def fill(client, first, last):
    for start in range(first, last, _FILES_A_FOLDER):
        await client.mkdir(path_of(start).rpartition("/")[0], parents=True)
        numbers = range(start, min(last, start + _FILES_A_FOLDER))
        await gather(client.store(path_of(it), os.urandom(_FILE_BYTES)) for it in numbers)


async def change(client, paths, data):
    for path in paths:
        async with await client.open(path, "r+") as file:
            await file.pwrite(data, 100)


async def timed(work):
    began, cpu = time.monotonic(), time.process_time()
    await work()
    return time.monotonic() - began, time.process_time() - cpu


def say(files, label, runs):
    seconds, cpu = (statistics.median(column) for column in zip(*runs, strict=True))
    print(f"{files:8,} files  {label:28} {seconds:7.2f} s {cpu:7.2f} s client CPU", flush=True)


async def measure(cluster, folder, sizes, changed):
    config = cluster.client("laptop", offline_dir=folder / "offline")
    async with await pfs.connect(cluster.config) as other, await pfs.connect(config) as laptop:
        made = 0
        for files in sizes:
            await laptop.disconnect()
            await fill(other, made, files)

            async def pin():
                await laptop.reconnect()
                await laptop.pin("/tree")

            say(files, f"pin {files - made:,} more", [await timed(pin)])
            made = files
            paths = [path_of(number * files // changed) for number in range(changed)]
            for label, writer, reader in (("here", laptop, other), ("there", other, laptop)):
                runs = []
                for _ in range(_ROUNDS):
                    await laptop.disconnect()
                    await change(writer, paths, data := os.urandom(100))
                    runs.append(await timed(laptop.reconnect))
                    await laptop.disconnect()
                    for path in paths:
                        assert (await reader.fetch(path))[100:200] == data, path
                    assert not (await laptop.reconnect()).conflicts
                say(files, f"reconnect, {changed} changed {label}", runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--changed", type=int, default=100)
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        Cluster(Path(folder) / "cluster", tls=False) as cluster,
    ):
        work = measure(cluster, Path(folder), sorted(options.files), options.changed)
        react(lambda _: Deferred.fromCoroutine(work))


if __name__ == "__main__":
    main()
