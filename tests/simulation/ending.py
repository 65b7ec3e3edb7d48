"""What must hold once the faults have stopped."""

from pfs.core.locks import Lock, LockKind
from pfs.data.layout import Layout
from pfs.data.records import SlotKey
from pfs.runtime.waiting import gather
from tests.checker.history import GAVE_UP, brief
from tests.checker.workload import EVERY_BYTE, FOLDERS, LOCKED
from tests.simulation.profiles import EVICTED

_SETTLING_LEASES = 30
_LOGGED = {"fill_disk": "Could not write", "flip_bit": "amage"}


def excused_errors(profile):
    return [text for fault, text in _LOGGED.items() if fault in profile.faults]


def check_ending(schedule):
    cluster, history = schedule.cluster, schedule.history
    _check_errors(schedule)
    for name in schedule.closed:
        cluster.crash(name)
    _eventually(cluster, lambda: _unhealthy(cluster))
    reader = cluster.node("admin").program

    # What each client still has in its cache is put to the test too.
    first = len(history.operations)
    seen = [_read_everything(schedule, node) for node in cluster.clients if node.alive]
    assert all(it == seen[0] for it in seen), f"clients disagree: {_briefly(seen)}"
    cluster.run(_lock_everything(reader))
    for node in cluster.clients:
        if node.alive and node.program is not reader:
            _leave(schedule, node)
    if "fill_disk" not in schedule.profile.faults:
        history.conflict_copies = cluster.run(_conflict_copies(reader))
    _eventually(cluster, lambda: _unhealthy(cluster) or _disk_faults(cluster, reader))

    # With one copy damaged unnoticed, a power loss at the other would be a second failure.
    if schedule.random.random() < 0.3 and "flip_bit" not in schedule.profile.faults:
        for node in cluster.metas + _live_data(cluster):
            node.power_off()
            node.start()
        after = _read_everything(schedule, cluster.node(cluster.client(timeout=100)))
        assert after == seen[0], f"a power loss cost synced bytes: {_briefly([seen[0], after])}"
    for operation in history.operations[first:]:
        assert not operation.error, f"an error after the faults had ended: {operation}"


def _check_errors(schedule):
    for operation in schedule.history.operations:
        assert not (operation.error == GAVE_UP and operation.message), f"it hung: {operation}"
        if operation.error not in (None, GAVE_UP):
            excuses = [
                *schedule.profile.errors,
                *[EVICTED] * (operation.client in schedule.victims),
            ]
            if operation.client in schedule.closed:
                excuses += ["closed", "not open"]
            if EVICTED in excuses and (operation.file or "").startswith("/unlinked"):
                excuses.append("no longer exists")  # Only its session kept it.
            excused = any(text in operation.message for text in excuses)
            assert excused, f"an error without excuse: {operation}"


def _eventually(cluster, complaint):
    for _ in range(4 * _SETTLING_LEASES):
        if not complaint():
            return
        cluster.advance(cluster.settings.lease / 4)
    raise AssertionError(f"the cluster does not settle: {complaint()}")


def _unhealthy(cluster):
    status = cluster.status()
    return None if status.healthy else status


def _live_data(cluster):
    return [node for node in cluster.data if node.alive]


def _briefly(contents):
    return [list(map(brief, files)) for files in contents]


def _read_everything(schedule, node):
    workload = schedule.workload(node, impatience=0)

    async def read(path):
        opened = await workload.open(path, "r")
        assert opened, f"{node.name} cannot open {path}"
        content = (await workload.read(opened, 0, EVERY_BYTE)).result
        if node.name == "admin":
            # After the read, which has waited for what an abandoned close was still sending.
            await workload.fsync(opened)
        await workload.close(opened)
        return content

    if "names" in schedule.mix.weights and schedule.random.random() < 0.6:
        schedule.cluster.run(workload.read_names())
    return schedule.cluster.run(gather(map(read, schedule.mix.files)))


async def _lock_everything(client):
    async with await client.open(LOCKED, "r+") as file:
        await file._handle.set_lock(Lock(0, LockKind.EXCLUSIVE), True)


def _leave(schedule, node):
    """Only a write that was lost, with nobody there to be told, may make this fail."""
    try:
        schedule.cluster.stop(node)
    except OSError:
        node.crash()
        closes = [it for it in schedule.history.operations if it.kind == "close"]
        if not any(it.error == GAVE_UP and it.client == node.name for it in closes):
            raise


async def _conflict_copies(client):
    return [(it.original, await client.fetch(it.path)) for it in await client.conflicts()]


def _disk_faults(cluster, client):
    """Slots that no file owns, and copies that differ."""
    volume, servers = cluster.node(client).volume, cluster.status().servers
    nodes = {it.id: cluster.node(it.name) for it in servers if it.up}

    async def inodes():
        found = await gather(map(client.scandir, ("/", *FOLDERS)))
        return await gather(volume.stat(it.id) for each in found for it in each if it.is_file)

    owned = set()
    for inode in cluster.run(inodes()):
        for slot, good in enumerate(inode.recipe.slots):
            key = SlotKey(inode.id, slot)
            owned.update((nodes[server].name, key) for server in good)
            if slot in inode.written:
                # A machine that has just died counts as up until its lease ends.
                if any(key not in cluster.slots(nodes[server]) for server in good):
                    return f"a copy of {key} is missing"
                copies = [_slot_bytes(cluster, nodes[server], key) for server in good]
                if len(set(copies)) > 1:
                    return f"the copies of {key} differ: {list(map(brief, copies))}"
    present = {(node.name, key) for node in nodes.values() for key in cluster.slots(node)}
    return present - owned and f"slots have leaked: {sorted(present - owned)}"


def _slot_bytes(cluster, node, key):
    start = Layout(key, cluster.settings.block_size).data_at(0)
    return node.disk.content(key.path)[start:].rstrip(b"\0")
