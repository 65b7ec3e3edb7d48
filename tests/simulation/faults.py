"""The faults of a schedule. Each begins at once, and returns what ends it, if anything does."""

from functools import partial

from twisted.internet.defer import ensureDeferred

from pfs.client.paths import resolve
from pfs.data.records import SLOTS
from pfs.runtime.waiting import sleep
from pfs.wire.metadata.admin import Drain, Evict, SetCopies


class Faults:
    def __init__(self, schedule):
        self._schedule = schedule
        self._cluster = schedule.cluster
        self._random = schedule.random

    def _any(self, nodes):
        node = self._random.choice(nodes)
        self._cluster.note(f"  of {node.name}")
        return node

    def _client(self):
        return self._any(self._schedule.busy_clients())

    def _victim(self):
        node = self._client()
        self._schedule.victims.append(node.name)
        return node

    def _server(self):
        return self._any(self._random.choice((self._cluster.data, self._leaders())))

    def _leaders(self):
        return [node for node in self._cluster.metas if node.serving] or self._cluster.metas

    def _anyone(self):
        return self._random.choice((self._client, self._server))()

    # Processes

    def _end(self, node, end):
        """At once, or between two calls to its disk."""
        if self._random.random() < 0.5:
            end()
        else:
            node.fuse.light(self._random.randrange(12), end)

        def start_again():
            node.fuse.put_out()
            if not node.alive:
                self._cluster.note(f"{node.name} starts")
                node.start()

        return start_again

    def _power_off(self, node):
        self._cluster.note(f"{node.name} loses power")
        self._schedule.history.power_losses.append(self._schedule.clock())
        node.power_off()

    def crash_server(self):
        node = self._server()
        return self._end(node, node.crash)

    def crash_leader(self):
        node = self._any(self._leaders())
        return self._end(node, self._random.choice((node.crash, node.power_off)))

    def power_off_data(self):
        node = self._any(self._cluster.data)
        return self._end(node, partial(self._power_off, node))

    def crash_all_servers(self):
        return _all([self._end(it, it.crash) for it in self._cluster.metas + self._cluster.data])

    def power_off_all_servers(self):
        metas = [self._end(node, node.power_off) for node in self._cluster.metas]
        data = [self._end(node, partial(self._power_off, node)) for node in self._cluster.data]
        return _all(metas + data)

    def stop_server(self):
        """SIGTERM, and perhaps a reboot, which must then cost nothing."""
        node, reboots = self._server(), self._random.random() < 0.5
        process = node.process

        async def stop():
            await node.program.stop()
            if process.alive:
                (node.power_off if reboots else node.crash)()

        if node.serving and process.running:
            ensureDeferred(stop())
        return lambda: node.process is process and self._cluster.restart(node)

    def crash_client(self):
        self._schedule.replace_client(self._client(), power_off=self._random.random() < 0.5)

    def close_client(self):
        """Ctrl-C, while its calls are under way."""
        node = self._client()
        if node.program is not None and node.name not in self._schedule.closed:
            self._schedule.close_client(node)

    def pause_client(self):
        return _paused(self._victim())

    def pause_server(self):
        return _paused(self._server())

    def pause_leader(self):
        return _paused(self._any(self._leaders()))

    def evict(self):
        client, admin = self._victim(), self._schedule.admin
        if client.volume is not None and client.volume.meta.session:
            self._schedule.in_background(admin.ask(Evict(client.volume.meta.session)))

    def jump_wall_clock(self):
        self._anyone().machine.wall_offset_ns += self._random.randint(-(10**15), 10**15)

    # The network

    def reset_connection(self):
        ends = self._cluster.network.connections(self._anyone().name)
        for end in self._random.sample(ends, min(len(ends), self._random.randint(1, 3))):
            end.reset()

    def partition(self):
        return self._cut(self._anyone(), list(self._cluster.nodes.values()))

    def partition_from_meta(self):
        """It goes on talking to the data servers, which is what fences are for."""
        return self._cut(self._victim(), self._cluster.metas)

    def partition_from_data(self):
        return self._cut(self._victim(), [self._any(self._cluster.data)])

    def partition_data_from_meta(self):
        return self._cut(self._any(self._cluster.data), self._cluster.metas)

    def partition_data_servers(self):
        return self._cut(self._any(self._cluster.data), self._cluster.data)

    def cut_off_store(self):
        """Perhaps between a commit and its answer."""
        node, cut_off = self._any(self._leaders()), self._cluster.store.cut_off
        if not node.serving:
            return None  # A server that cannot open the store at its start says so and ends.
        node.fuse.light(self._random.randrange(12), partial(cut_off.add, node.name))
        return _all([node.fuse.put_out, partial(cut_off.discard, node.name)])

    def _cut(self, node, others):
        outward, inward = self._random.choice(((True, True), (True, False), (False, True)))
        for other in others:
            if outward:
                self._cluster.network.cut(node.name, other.name)
            if inward:
                self._cluster.network.cut(other.name, node.name)
        return partial(self._cluster.heal, node)

    # Disks

    def fill_disk(self):
        node = self._any(self._cluster.data)
        self._cluster.fill(node)
        return partial(self._cluster.fill, node, False)

    def fill_store(self):
        self._cluster.store.full = True
        return partial(setattr, self._cluster.store, "full", False)

    def flip_bit(self):
        """Always on one server, so that any other copy is whole."""
        disk = self._cluster.data[0].disk
        for path in disk.files(SLOTS):
            size = disk.status(path).size
            if size and self._random.random() < 0.5:
                near = self._random.choice((range(size), range(size)[:560], range(size)[-2000:]))
                disk.flip_bit(path, self._random.choice(near))

    def destroy_disk(self):
        """Only once every copy is whole. It may come back empty before it is given up."""
        if not self._schedule.is_quiet():
            return self._schedule.postpone("destroy_disk")
        node = self._any(self._cluster.data)
        node.destroy()
        return lambda: node.alive or node.start()

    # Administration

    def drain(self):
        node = self._any(self._cluster.data)
        newcomer = self._cluster.add_data_server()

        async def drain():
            while not newcomer.serving:
                await sleep(admin.runtime, 0.01)
            await admin.ask(Drain(node.name))

        admin = self._schedule.admin
        self._schedule.in_background(drain())

    def change_copies(self):
        admin, copies = self._schedule.admin, self._random.randint(2, 3)

        async def change(path):
            await admin.ask(SetCopies((await resolve(admin, path.encode())).file, copies))

        self._schedule.in_background(change(self._random.choice(self._schedule.mix.files)))


def _paused(node):
    node.process.pause()
    return node.process.resume


def _all(endings):
    return lambda: [ending() for ending in endings]
