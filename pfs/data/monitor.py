"""A data server's health check and metrics."""

from pfs.data.server import DataServer
from pfs.service.metrics import Scrape
from pfs.service.web import Query, Reply, Routes, line

_MEANINGS = {
    "reads": "Read requests.",
    "read_bytes": "Bytes sent to readers, other data servers among them.",
    "writes": "Write requests.",
    "written_bytes": "Bytes written by clients.",
    "syncs": "Sync requests.",
    "pulled_bytes": "Bytes copied from other data servers.",
    "scrubs": "Finished passes of the scrub.",
    "scrubbed_bytes": "Bytes that the scrub has checked.",
    "damage_found": "Damaged ranges that the scrub has found.",
    "failed_slots": "Slots that the disk failed to write.",
}


def routes(server: DataServer) -> Routes:
    async def index(_: Query) -> Reply:
        return line(200, "A PFS data server: see /health and /metrics.")

    async def health(_: Query) -> Reply:
        if server.serving:
            return line(200, "Serving")
        return line(503, "Not serving: it has no lease from the metadata server")

    async def metrics(_: Query) -> Reply:
        scrape = Scrape()
        scrape.gauge("data_serving", "1 while it has a lease.", server.serving)
        for name, meaning in _MEANINGS.items():
            scrape.counter(f"data_{name}", meaning, server.counters[name])
        return scrape.reply()

    return {b"/": index, b"/health": health, b"/metrics": metrics}
