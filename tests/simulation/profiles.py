"""Kinds of schedule: which faults strike, and which errors they excuse."""

from attrs import frozen

_BLIPS = ("reset_connection", "jump_wall_clock")
_RESTARTS = ("crash_server", "crash_leader", "crash_all_servers")
_CLIENTS = ("crash_client", "pause_client", "partition_from_meta", "partition_from_data", "evict")
_NETWORK = ("partition", "partition_data_from_meta", "pause_server")
_POWER = ("power_off_data", "power_off_all_servers")
_EVERYTHING = (*_BLIPS, *_RESTARTS, *_CLIENTS, *_NETWORK, *_POWER)


@frozen
class Profile:
    faults: tuple[str, ...] = ()
    """Methods of `Faults`."""
    errors: bool = True
    """Whether applications may see any."""
    copies: tuple[int, ...] = (1,)
    meta_servers: int = 1
    focus: tuple[str, ...] = ()
    """The kinds of operation, if the seed is not to choose them."""


SINGLE = {
    "calm": Profile(errors=False),
    "crowded": Profile(errors=False, focus=("read", "write", "scan", "burst")),
    "truncates": Profile(("reset_connection",), errors=False, focus=("read", "write", "truncate")),
    "names": Profile(("reset_connection", "crash_leader"), errors=False, focus=("names",)),
    "restarts": Profile((*_BLIPS, *_RESTARTS), errors=False),
    "clients": Profile((*_BLIPS, *_CLIENTS)),
    "network": Profile((*_BLIPS, *_CLIENTS, *_NETWORK, *_RESTARTS)),
    "power": Profile((*_POWER, *_RESTARTS)),
    "full": Profile(("fill_disk", "fill_disk", "crash_server", "pause_client")),
    "chaos": Profile(_EVERYTHING),
}
_UPKEEP = ("drain", "change_copies")
_FAILOVERS = ("crash_leader", "pause_leader", "cut_off_store")
REDUNDANT = {
    "copies": Profile((*_EVERYTHING, "partition_data_servers", "fill_disk"), copies=(2, 2, 3)),
    "copies-power": Profile((*_POWER, "crash_server", "crash_client"), copies=(2, 2, 3)),
    "repair": Profile((*_UPKEEP, *_CLIENTS, "crash_server", "power_off_data"), copies=(2, 3)),
    "lost-disks": Profile(
        (*["destroy_disk"] * 3, *_UPKEEP, "reset_connection"), errors=False, copies=(2, 2, 3)
    ),
    "damage": Profile(("flip_bit",), errors=False, copies=(2, 3)),
    "failover": Profile((*_FAILOVERS, *_BLIPS), errors=False, copies=(1, 2), meta_servers=2),
    "everything": Profile((*_EVERYTHING, *_UPKEEP, *_FAILOVERS * 2), copies=(2, 3), meta_servers=2),
}
PROFILES = SINGLE | REDUNDANT
