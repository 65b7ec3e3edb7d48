"""The cluster's status as Prometheus metrics."""

from collections import Counter

from pfs.meta.server import MetaServer
from pfs.service.metrics import Scrape
from pfs.wire.metadata.admin import Status


def add_cluster(scrape: Scrape, server: MetaServer, status: Status) -> None:
    gauge, counter, usage, repair = scrape.gauge, scrape.counter, status.usage, status.repair
    gauge("healthy", "1 if all data servers are up and all copies are whole.", status.healthy)
    gauge("warnings", "Warnings in `pfs status`.", len(status.warnings))
    gauge("epoch", "Rises whenever a metadata server takes over.", status.epoch)
    gauge("capacity_bytes", "Size of the running data servers' disks.", usage.capacity_bytes)
    gauge("free_bytes", "Free room on those disks.", usage.free_bytes)
    gauge("used_bytes", "Room that PFS takes on those disks.", usage.used_bytes)
    gauge("files", "Files, directories and links in the cluster.", usage.files)
    gauge("conflicts", "Conflict copies to settle.", status.conflicts)
    gauge("under_replicated_files", "Files with too few good copies.", repair.under_replicated)
    gauge("unreadable_files", "Files with a part that no running server has.", repair.unreadable)
    counter("repaired_files", "Files repaired.", repair.repaired_files)
    counter("repaired_bytes", "Bytes copied by repair.", repair.repaired_bytes)
    counter("evictions", "Sessions evicted.", server.sessions.evictions)
    counter("meta_requests", "Requests to the metadata server.", server.requests, "request")

    sessions = Counter(active=0, lapsed=0, evicting=0)
    sessions.update(client.state for client in status.clients)
    gauge("sessions", "Clients' sessions.", sessions, "state")

    # A replaced disk shares its name with the new one.
    servers = [it for it in status.servers if it.state != "replaced"]
    gauge("server_up", "1 if the data server is up.", {it.name: it.up for it in servers}, "server")
    for name in ("capacity_bytes", "free_bytes", "used_bytes"):
        values = {it.name: getattr(it, name) for it in servers if it.up}
        gauge(f"server_{name}", f"As pfs_{name}, for one data server.", values, "server")

    # Of a machine's old and renewed certificates, the old one counts while it is in use.
    earliest = {it.name: it.expires_s for it in reversed(server.reports.certificates())}
    gauge("certificate_expiry_timestamp_seconds", "When it expires.", earliest, "name")
