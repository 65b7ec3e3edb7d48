"""A tour of PFS on a cluster that lasts a few seconds: `make demo`, or `make demo FILE=path`."""

import contextlib
import hashlib
import os
import signal
import socket
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pfs.blocking
from pfs.core.names import printable

PFS = [sys.executable, "-m", "pfs"]
MIB = 1 << 20
REMOTE = "/demo.bin"
MOST_REWRITTEN = 4 * MIB


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="pfs-demo-") as name:
        scratch = Path(name)
        source = Path(sys.argv[1]).expanduser() if len(sys.argv) > 1 else sample_file(scratch)
        if not (source.is_file() and os.access(source, os.R_OK)):
            sys.exit(printable(f"demo: {source} is not a file that can be read; choose another"))
        with running_cluster(scratch / "cluster"):
            stripe(source)
            patches = write_at_once(scratch / "cluster")
            verify(source, patches)
    step("The cluster is stopped and its files are gone. `pfs up` starts one that stays.")


def step(text: str) -> None:
    print(f"\n== {text}", flush=True)


def pfs_command(*arguments: object, show: bool = True) -> None:
    words = list(map(str, arguments))
    if show:
        print(printable(" ".join(["$ pfs", *words])), flush=True)
    subprocess.run([*PFS, *words], check=True, stdout=None if show else subprocess.DEVNULL)


def sample_file(scratch: Path) -> Path:
    """An archive of part of Python's own library."""
    path = scratch / "python-library.tar"
    with tarfile.open(path, "w") as archive:
        for module in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")):
            archive.add(module, module.name)
    return path


def free_ports(count: int) -> int:
    for first in range(7500, 9000, count):
        with contextlib.suppress(OSError):
            for port in range(first, first + count):
                socket.create_server(("127.0.0.1", port)).close()
            return first
    sys.exit("demo: no block of ports from 7500 to 9000 is free")


@contextlib.contextmanager
def running_cluster(directory: Path):
    step("Starting a metadata server and three data servers, with mutual TLS")
    pfs_command("init", directory, "--port", free_ports(32), show=False)
    os.environ["PFS_CONFIG"] = str(directory / "client.toml")
    with subprocess.Popen([*PFS, "up", directory], stdout=subprocess.PIPE, text=True) as up:
        try:
            print(up.stdout.readline().strip() or sys.exit("demo: the cluster did not start"))
            yield
        finally:
            up.terminate()
            up.communicate()


def stripe(source: Path) -> None:
    step("Striping a file")
    pfs_command("put", source.absolute(), REMOTE)
    with pfs.blocking.connect() as client:
        found = client.stat(REMOTE)
    unit, slots = found.recipe.stripe_unit, found.recipe.slots
    starts = range(0, found.size, unit)
    print(f"Its {found.size:,} bytes went out in units of {unit:,}:")
    for slot, servers in enumerate(slots):
        mine = starts[slot :: len(slots)]
        picture = "".join("#" if start in mine else "." for start in starts[:48])
        stored = sum(min(unit, found.size - start) for start in mine)
        print(f"  {', '.join(servers)}  {picture}  {stored:>13,} bytes")


def write_at_once(cluster: Path) -> dict[int, bytes]:
    """Returns what was written, by offset."""
    step("Two clients write to it at once, each into its own cache")
    for name in ("alice", "bob"):
        pfs_command("enroll", "client", name, "--cluster", cluster, "--out", cluster, show=False)
    with (
        pfs.blocking.connect(cluster / "alice.toml") as alice,
        pfs.blocking.connect(cluster / "bob.toml") as bob,
        alice.open(REMOTE, "r+") as hers,
        bob.open(REMOTE, "r+") as his,
        ThreadPoolExecutor() as pool,
    ):
        middle = max(hers.stat().size // 2, 8192)
        length = min(middle // 2, MOST_REWRITTEN)
        patches = {0: b"a" * length, middle: b"b" * length}

        def write(name: str, file: pfs.blocking.File, start: int) -> str:
            data, offsets = patches[start], range(0, length, 4096)
            hits = sum(file.pwrite(data[at : at + 4096], start + at).cache_hit for at in offsets)
            return (
                f"{name} wrote {length:,} bytes at {start:,}; "
                f"{hits} of {len(offsets)} writes needed no server"
            )

        print(*pool.map(write, ("alice", "bob"), (hers, his), patches), sep="\n")
        pfs_command("tokens", REMOTE)
        if hers.pread(length, middle).data != patches[middle]:
            sys.exit("demo: alice does not see what bob wrote")
        print("alice reads bob's bytes, though he has neither flushed nor closed:")
        pfs_command("tokens", REMOTE)
    return patches


def verify(source: Path, patches: dict[int, bytes]) -> None:
    step("Verifying every byte with a third client")
    size = max(source.stat().st_size, *(start + len(data) for start, data in patches.items()))
    digest = hashlib.sha256()
    with pfs.blocking.connect() as client, client.open(REMOTE) as stored, source.open("rb") as old:
        for offset in range(0, size, MIB):
            expected = bytearray(old.read(MIB).ljust(min(MIB, size - offset), b"\0"))
            for start, data in patches.items():
                low, high = max(start, offset), min(start + len(data), offset + MIB)
                if low < high:
                    expected[low - offset : high - offset] = data[low - start : high - start]
            if stored.read(MIB) != expected:
                sys.exit(f"demo: the bytes from {offset:,} on are wrong")
            digest.update(expected)
    print(f"All {size:,} bytes are the original with both clients' writes.")
    print(f"SHA-256 {digest.hexdigest()}")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("demo: interrupted")
    except subprocess.CalledProcessError:
        sys.exit(1)  # The command has said why.
