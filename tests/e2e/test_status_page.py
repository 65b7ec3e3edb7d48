import socket
from contextlib import ExitStack, suppress

import pytest

import pfs.blocking
from pfs.meta.web.views import PAGE_NAMES
from pfs.service.web import CONNECTIONS
from pfs.wire.address import split_address
from tests.e2e.cluster import eventually
from tests.e2e.web import Web
from tests.postgres import Postgres

MIB = 1 << 20
ODD = '<img src=x onerror="a">&amp; +%41#\udce9\n\x1b[31m\u202e'
SPELLED = '<img src=x onerror="a">&amp; +%41#\\xe9\\n\\x1b[31m\\u202e'


@pytest.fixture(scope="module")
def web(shared_cluster):
    return Web(shared_cluster)


@pytest.fixture(scope="module")
def client(shared_cluster):
    config = shared_cluster.client("viewer")
    shared_cluster.configure("viewer", name="<i>me</i>", certificate="tls/viewer.crt")
    with pfs.blocking.connect(config) as client:
        client.mkdir("/page")
        yield client


def drawn(page, style):
    return [it for it in page.iter("rect") if it.get("class") == style]


def test_a_file_is_drawn_with_its_stripes_and_tokens(web, client, shared_cluster):
    client.store("/page/shared", bytes(6 * MIB))
    with (
        pfs.blocking.connect(shared_cluster.config) as other,
        client.open("/page/shared", "r+") as first,
        other.open("/page/shared", "r+") as second,
    ):
        first.pwrite(b"a", 0)
        second.pwrite(b"b", 3 * MIB)
        page = web.page("/files?path=/page/../page/shared")
        assert "Most shared file: /page/shared" in web.text("/")
        assert first.pwrite(b"a", 0).cache_hit, "looking took a token away"
    stripes, (low, high) = drawn(page, "good"), drawn(page, "written")
    stripes.sort(key=lambda it: float(it.get("x")))
    lanes = [it.get("y") for it in stripes]
    assert lanes[:3] == lanes[3:] and len(set(lanes)) == 3
    assert (low.get("x"), high.get("x")) == (stripes[0].get("x"), stripes[3].get("x"))
    rows = [["".join(cell.itertext()) for cell in row] for row in page.find(".//tbody")]
    assert [rows[0][0], *rows[0][2:]] == ["<i>me</i>", "write", "bytes 0 to 3,145,727"]


def test_names_stay_text_and_their_links_lead_to_them(web, client, tmp_path):
    client.mkdir("/page/odd")
    client.store(f"/page/odd/{ODD}", b"12345")
    (link,) = web.page("/files?path=/page/odd").findall(".//td/a")
    assert "".join(link.itertext()) == SPELLED
    assert "5 B · width 3" in web.text(f"/{link.get('href')}")

    with client.open(f"/page/odd/{ODD}", "r+") as file:
        file.pwrite(b"a", 0)
        shot = tmp_path / "page.png"
        document, logged = web.browse("/?paused", f"--screenshot={shot}")
    assert "&lt;i&gt;me&lt;/i&gt;" in document and "<h1>Healthy" in document
    assert "<img" not in document and "<i>" not in document
    assert "CONSOLE" not in logged, "the page broke its own content policy"
    assert shot.read_bytes().startswith(b"\x89PNG")


def test_large_things_give_small_pages(web, client):
    with client.open("/page/huge", "w") as file:
        file.truncate(1 << 40)
    assert 0 < len(drawn(web.page("/files?path=/page/huge"), "hole")) <= 128
    client.mkdir("/page/many")
    for number in range(PAGE_NAMES + 1):
        client.mkdir(f"/page/many/{number:03}")
    first = web.page("/files?path=/page/many")
    assert len(first.findall(".//td/a")) == PAGE_NAMES
    (onward,) = [it.get("href") for it in first.iter("a") if it.text == "More names"]
    assert ["".join(it.itertext()) for it in web.page(f"/{onward}").findall(".//td/a")] == ["200/"]


def test_a_bad_path_is_explained(web, client):
    client.store("/page/plain", b"")
    causes = {"/%3Cb%3E": "no such file", "/page/plain/x": "no directory", "%00": "NUL"}
    for path, cause in (causes | {"x" * 256: "255 bytes", "x/" * 2100: "a path may have"}).items():
        assert web.get(f"/files?path={path}").status == 404
        assert cause in web.text(f"/files?path={path}")


@pytest.mark.parametrize("role", ["meta", "data-1"])
def test_only_reading_by_a_loopback_name_is_allowed(shared_cluster, role):
    web = Web(shared_cluster, role)
    hosts = {"localhost:9": 200, "[::1]": 200, "a.example": 403, "127.0.0.1.example:1": 403}
    assert {it: web.get("/health", headers={"Host": it}).status for it in hosts} == hosts
    assert web.get("/", "POST", body=bytes(MIB)).status == 405
    assert web.get("/../meta.toml").status == 404
    head = web.get("/metrics", "HEAD")
    assert head.status == 200 and "default-src 'none'" in head.headers["Content-Security-Policy"]


def test_connections_are_limited(web):
    with ExitStack() as stack:
        for _ in range(CONNECTIONS + 1):
            last = stack.enter_context(socket.create_connection(split_address(web.address), 10))
        assert last.recv(1) == b""

    def answers():
        try:
            return web.get("/health").status == 200
        except ConnectionError:
            return False

    eventually(answers)


def test_a_server_loss_and_an_eviction_show_in_page_metrics_health_and_log(make_cluster):
    cluster = make_cluster(meta={"lease": "2s", "copies": 2, "repair_after": "0.1s"})
    meta, data = Web(cluster), Web(cluster, "data-1")
    with pfs.blocking.connect(cluster.config) as client:
        client.store("/a", bytes(3 * MIB))
    assert data.metrics()["pfs_data_written_bytes_total"] == 2 * MIB
    found = meta.metrics()
    assert (found["pfs_healthy"], found["pfs_meta_requests_total", "BeginStore"]) == (1, 1)

    cluster.kill("data-2")
    eventually(lambda: "Repair has ended: 1 repaired" in cluster.log("meta"))
    found = meta.metrics()
    assert (found["pfs_healthy"], found["pfs_repaired_files_total"]) == (0, 1)
    assert [found["pfs_server_up", name] for name in cluster.data_names] == [1, 0, 1]
    assert "Not healthydata-2 is down" in meta.text("/")
    assert (meta.get("/health").status, data.get("/health").status) == (200, 200)

    cluster.configure("client", name="<b>me")
    with (
        suppress(pfs.PFSError),
        pfs.blocking.connect(cluster.config) as client,
        client.open("/a", "r+") as file,
    ):
        file.pwrite(b"unsent", 0)
        cluster.run("evict", "2")
    eventually(lambda: meta.metrics()["pfs_conflicts"] == 1)
    assert "/a.conflict-<b>me-" in meta.text("/")
    assert (
        cluster.log("meta").count("Evicting session") == meta.metrics()["pfs_evictions_total"] == 1
    )

    cluster.stop("meta")
    assert cluster.log("meta").count(" is down") == 1
    eventually(lambda: data.get("/health").status == 503)
    with socket.create_server(split_address(meta.address)):
        with pytest.raises(AssertionError, match=r"already in use.*status_listen"):
            cluster.start("meta")
        assert cluster.processes["meta"].wait(30) == 1


def test_a_standby_says_so_until_its_store_is_gone(make_cluster):
    with Postgres() as postgres:
        keys = {"store": postgres.new_store(), "lease": "4s"}
        cluster = make_cluster(start=False, data_servers=1, meta=keys)
        cluster.add_standby()
        cluster.start("meta")
        cluster.start("meta-2")
        standby = Web(cluster, "meta-2")
        health = standby.get("/health")
        assert (health.status, health.text) == (200, "Standing by\n")
        assert standby.page("/").find(".//h1").text == "Standing by"
        assert standby.metrics()["pfs_meta_serving"] == 0
        postgres.kill()
        eventually(lambda: standby.get("/health").status == 503)
        assert Web(cluster).get("/health").status == 503
