"""What every archive in stored/ holds. Old archives are compared with this, so it cannot change."""

from pathlib import Path

from twisted.internet.defer import ensureDeferred

ARCHIVES = Path(__file__).with_name("stored")
SERVERS = ("meta", "data-1", "data-2", "data-3")

STRIPED = b"".join(b"%07d\n" % number for number in range(1500))
HOLE_BYTES = 1_000_000
ODD = "/tree/caf\udce9 \n"
MODIFIED_NS = 1_234_567_890_123_456_789
XATTRS = {b"user.colour": b"blue", b"user.binary": bytes(range(256))}
FILES = {
    "/tree/striped": STRIPED,
    "/tree/deep/linked": STRIPED,
    "/tree/sparse": b"head" + bytes(HOLE_BYTES) + b"tail",
    "/tree/cut": STRIPED[:1500] + bytes(1500),
    "/tree/empty": b"",
    ODD: b"odd",
    "/tree/report.txt": b"theirs",
}
CONFLICTING = b"mine"

PINNED = {"edited": STRIPED, "moved": b"moved", "deleted": b"deleted", "same": b"same"}
AFTER_THE_TRIP = {"edited": b"EDIT" + STRIPED[4:], "new": b"new", "to": b"moved", "same": b"same"}

LARGE = b"x" * 1_200_000
SYNCED = {"large": LARGE, "deleted here": b"1", "changed here": b"2", "changed there": b"3"}
AFTER_THE_SYNC = {"large": LARGE, "changed here": b"here", "changed there": b"there"}


def on_volume(client, call):
    """Hard links and extended attributes are offered only to the mount."""
    session = client._live_session()
    return session.loop.call(lambda: ensureDeferred(call(session.client._volume)))
