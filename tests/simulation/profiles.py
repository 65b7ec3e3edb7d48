"""Kinds of schedule: which faults strike, and which errors they excuse."""

from attrs import frozen

EVICTED, POWER_LOST = "evicted", "lost power"
_NO_ROOM = ("No space", "is full")

_BLIPS = ("reset_connection", "jump_wall_clock")
_RESTARTS = ("crash_server", "crash_leader", "crash_all_servers", "stop_server")
_CLIENTS = ("crash_client", "pause_client", "partition_from_meta", "partition_from_data", "evict")
_NETWORK = ("partition", "partition_data_from_meta", "pause_server")
_POWER = ("power_off_data", "power_off_all_servers")
_MOST = (*_BLIPS, *_RESTARTS, *_CLIENTS, *_NETWORK, *_POWER)
_UPKEEP = ("drain", "change_copies")
_FAILOVERS = ("crash_leader", "pause_leader", "cut_off_store")


@frozen
class Profile:
    faults: tuple[str, ...] = ()
    """Methods of `Faults`."""
    errors: tuple[str, ...] = ()
    """What an error may say. A client that was itself held up may always hear of an eviction."""
    copies: tuple[int, ...] = (1,)
    meta_servers: int = 1
    focus: tuple[str, ...] = ()
    """The kinds of operation, if the seed is not to choose them."""
    leases: tuple[float, ...] = (0.02, 0.02, 0.5, 1.3, 2.5, 5)
    """How long a fault lasts at the most."""


SINGLE = {
    "calm": Profile(),
    "crowded": Profile(focus=("read", "write", "scan", "burst")),
    "updates": Profile(("reset_connection", "pause_client"), focus=("update",)),
    "ahead": Profile(
        ("reset_connection", "crash_leader", "evict"),
        focus=("ahead", "write", "fetch", "reopen", "names"),
    ),
    "truncates": Profile(("reset_connection",), focus=("read", "write", "truncate")),
    "names": Profile(("reset_connection", "crash_leader"), focus=("names",)),
    "restarts": Profile((*_BLIPS, *_RESTARTS)),
    "clients": Profile((*_BLIPS, *_CLIENTS)),
    "closing": Profile(("close_client", "close_client", "crash_server", "reset_connection")),
    "evictions": Profile(
        ("pause_client", "partition_from_meta", "partition_from_data", "crash_leader"),
        focus=("read", "write", "append", "burst", "fsync"),
        leases=(2.5,),
    ),
    "network": Profile((*_BLIPS, *_CLIENTS, *_NETWORK, *_RESTARTS), (EVICTED,)),
    "power": Profile((*_POWER, *_RESTARTS), (POWER_LOST,)),
    "full": Profile(
        ("fill_disk", "fill_disk", "fill_store", "crash_server", "pause_client"), _NO_ROOM
    ),
    "full-power": Profile(("fill_disk", "power_off_data", "crash_client"), (POWER_LOST, *_NO_ROOM)),
    "chaos": Profile(_MOST, (EVICTED, POWER_LOST)),
}
REDUNDANT = {
    "copies": Profile(
        (*_MOST, "partition_data_servers", "fill_disk"), (EVICTED, POWER_LOST, *_NO_ROOM), (2, 2, 3)
    ),
    "copies-power": Profile((*_POWER, "crash_server", "crash_client"), (POWER_LOST,), (2, 2, 3)),
    "copies-full": Profile(
        ("fill_disk", "fill_disk", "power_off_data", "crash_client", "change_copies"),
        (POWER_LOST, *_NO_ROOM),
        (2, 2, 3),
    ),
    "repair": Profile(
        (*_UPKEEP, *_CLIENTS, "crash_server", "power_off_data"), (POWER_LOST,), (2, 3)
    ),
    "lost-disks": Profile((*["destroy_disk"] * 3, *_UPKEEP, "reset_connection"), copies=(2, 2, 3)),
    "damage": Profile(("flip_bit",), copies=(2, 3)),
    "failover": Profile((*_FAILOVERS, *_BLIPS), copies=(1, 2), meta_servers=2),
    "everything": Profile(
        (*_MOST, *_UPKEEP, *_FAILOVERS * 2), (EVICTED, POWER_LOST), (2, 3), meta_servers=2
    ),
}
PROFILES = SINGLE | REDUNDANT
