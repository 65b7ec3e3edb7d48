"""`pfs bench`: one stream into the cluster and out again."""

import os
import time
from contextlib import suppress

import click

from pfs.cli.options import REMOTE, config_option, copies_option, json_option, stripe_width_option
from pfs.cli.output import say, say_json
from pfs.cli.progress import Progress
from pfs.cli.running import run_with_client
from pfs.client.api import Client
from pfs.client.results import RecipeInfo
from pfs.core.errors import Damaged, NotFound
from pfs.core.limits import MIB
from pfs.core.names import to_text
from pfs.core.wording import size_text

_STAMP_BYTES = 8
_CLEAN_UP_SECONDS = 10.0


@click.command()
@click.argument("directory", metavar="[DIRECTORY]", type=REMOTE, default="/")
@click.option(
    "--size", type=click.IntRange(1), default=512, show_default=True, metavar="MIB", help="In MiB."
)
@stripe_width_option
@copies_option
@json_option
@config_option
def bench(
    directory: bytes, size: int, stripe_width: int | None, copies: int | None, as_json: bool
) -> None:
    """Measure how fast one stream is written and read.

    A temporary file in DIRECTORY is written and synced. A new session with an empty cache reads
    and verifies it. The servers may still have it in memory.
    """
    stream = _Stream(directory.rstrip(b"/") + b"/.pfs-bench-" + os.urandom(8).hex().encode(), size)
    try:
        recipe, writing = run_with_client(
            lambda it: stream.write(it, stripe_width, copies), "never"
        )
        reading = run_with_client(stream.read, "never")
    finally:
        if stream.exists:
            run_with_client(stream.remove, "never")
    if as_json:
        say_json(
            {
                "bytes": size * MIB,
                "stripe_width": recipe.stripe_width,
                "copies": recipe.copies,
                "write_mib_per_second": round(size / writing, 1),
                "read_mib_per_second": round(size / reading, 1),
            }
        )
    else:
        say(
            f"{size_text(size * MIB)}, stripe width {recipe.stripe_width}, copies {recipe.copies}",
            f"write {size / writing:8.1f} MiB/s, with fsync",
            f"read  {size / reading:8.1f} MiB/s, verified",
        )


class _Stream:
    """Each mebibyte is its own number and then the same random bytes."""

    def __init__(self, path: bytes, mebibytes: int) -> None:
        self.exists = False
        self._path = path
        self._mebibytes = mebibytes
        self._noise = os.urandom(MIB - _STAMP_BYTES)

    async def write(
        self, client: Client, stripe_width: int | None, copies: int | None
    ) -> tuple[RecipeInfo, float]:
        file = await client.open(self._path, "x", stripe_width=stripe_width, copies=copies)
        self.exists = True
        started = time.perf_counter()
        with Progress("write", self._mebibytes * MIB) as progress:
            for number in range(self._mebibytes):
                await file.pwrite(number.to_bytes(_STAMP_BYTES) + self._noise, number * MIB)
                progress.advance(MIB)
            await file.fsync()
        seconds = time.perf_counter() - started
        recipe = (await file.stat()).recipe
        assert recipe is not None
        return recipe, seconds

    async def read(self, client: Client) -> float:
        file = await client.open(self._path)
        started = time.perf_counter()
        with Progress("read", self._mebibytes * MIB) as progress:
            for number in range(self._mebibytes):
                data, _ = await file.pread(MIB, number * MIB)
                stamp = number.to_bytes(_STAMP_BYTES)
                if not (len(data) == MIB and data.startswith(stamp) and data.endswith(self._noise)):
                    raise Damaged(f"mebibyte {number} is not as written", to_text(self._path))
                progress.advance(MIB)
        return time.perf_counter() - started

    async def remove(self, client: Client) -> None:
        with suppress(NotFound):
            await client.delete(self._path, timeout=_CLEAN_UP_SECONDS)
