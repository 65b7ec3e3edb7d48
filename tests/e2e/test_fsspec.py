import io
import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import fsspec
import pandas
import pyarrow.dataset
import pytest
from fsspec.callbacks import Callback
from fsspec.tests import abstract

import pfs.blocking
from pfs.client import transfer
from pfs.core.errors import Damaged, Invalid, WouldBlock
from pfs.fsspec import _filesystem


@pytest.fixture(scope="module")
def pfs_fs(shared_cluster):
    yield fsspec.filesystem("pfs", config=shared_cluster.config)
    while _filesystem._clients:
        _filesystem._clients.popitem()[1].close()


@pytest.fixture
def folder(pfs_fs):
    path = f"/fsspec-{os.urandom(4).hex()}"
    pfs_fs.mkdir(path)
    return path


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, pfs_fs):
        return pfs_fs

    @pytest.fixture
    def fs_path(self, folder):
        return folder


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


def test_another_clients_changes_are_seen_at_once(pfs_fs, folder, shared_cluster):
    path = f"{folder}/new"
    assert not pfs_fs.exists(path) and pfs_fs.ls(folder) == []
    with pfs.blocking.connect(shared_cluster.config) as other, other.open(path, "w") as file:
        assert pfs_fs.exists(path)
        key = pfs_fs.ukey(path)
        file.write(b"cached")
        assert [(it["name"], it["size"]) for it in pfs_fs.ls(folder)] == [(path, 6)]
        assert pfs_fs.cat_file(path) == b"cached"
        assert pfs_fs.ukey(path) != key


def test_a_name_with_brackets_is_taken_literally(pfs_fs, folder, tmp_path):
    local, path = tmp_path / "notes [draft].txt", f"{folder}/notes [draft].txt"
    local.write_bytes(b"literal")
    pfs_fs.pipe_file(f"{folder}/notes d.txt", b"matches the pattern")
    pfs_fs.put_file(local, path)
    with pfs_fs.open(path) as file:
        assert file.read() == pfs_fs.cat_file(path) == pfs_fs.cat(path) == b"literal"
    pfs_fs.rm(path)
    assert pfs_fs.ls(folder, detail=False) == [f"{folder}/notes d.txt"]


def test_ranges_are_slices(pfs_fs, folder):
    path, data = f"{folder}/f", bytes(range(200))
    pfs_fs.pipe(path, data)
    edges = [None, 0, 7, 200, 999, -3, -999]
    starts, ends = zip(*[(start, end) for start in edges for end in edges], strict=True)
    found = pfs_fs.cat_ranges([path] * len(starts), list(starts), list(ends))
    assert found == [data[start:end] for start, end in zip(starts, ends, strict=True)]
    assert isinstance(pfs_fs.cat_ranges([path + "x"], 0, 1)[0], FileNotFoundError)
    assert pfs_fs.cat([path, path + "x"], on_error="omit") == {path: data}
    with pytest.raises(FileNotFoundError):
        pfs_fs.cat([path, path + "x"])


def test_mv_renames_and_rm_follows_no_link(pfs_fs, folder, shared_cluster):
    pfs_fs.pipe({f"{folder}/a/1.txt": b"1", f"{folder}/a/2.txt": b"2"})
    file = pfs_fs.info(f"{folder}/a/1.txt")["ino"]
    pfs_fs.mv(f"{folder}/a", f"{folder}/b", recursive=True)
    pfs_fs.mv(f"{folder}/b/*.txt", f"{folder}/kept")
    assert pfs_fs.info(f"{folder}/kept/1.txt")["ino"] == file
    with pfs.blocking.connect(shared_cluster.config) as client:
        client.symlink("../kept", f"{folder}/b/link")
        client.symlink("kept", f"{folder}/link")
    pfs_fs.rm([f"{folder}/b", f"{folder}/link"], recursive=True)
    assert pfs_fs.find(folder) == [f"{folder}/kept/1.txt", f"{folder}/kept/2.txt"]


def test_mv_of_lists_renames_each_name(pfs_fs, folder):
    def paths(*names):
        return [f"{folder}/{name}" for name in names]

    names = ("tree/inner", "same", "log", "log.1", "[x]", "x")
    pfs_fs.pipe({f"{folder}/{name}": name.encode() for name in names})
    sources, targets = ("tree", "same", "log.1", "log"), ("moved", "same", "log.2", "log.1")
    pfs_fs.mv(paths(*sources), paths(*targets), recursive=True)
    pfs_fs.mv(paths("[x]"), f"{folder}/into")
    pfs_fs.mv(f"{folder}/moved", f"{folder}/tree", recursive=True, maxdepth=1)
    now = paths("tree/inner", "same", "log.1", "log.2", "into/[x]", "x")
    assert [pfs_fs.cat_file(path).decode() for path in now] == list(names)
    assert pfs_fs.find(folder) == sorted(now)


@pytest.mark.parametrize(
    ("sources", "targets", "maxdepth"),
    [
        ("*/f", "new", None),
        (["a/f", "b/f"], ["new"], None),
        (["a/f", "b/f"], ["new", "new"], None),
        (["a/f", "b/f"], ["b/f", "a/f"], None),
        ("a", "new", 1),
    ],
)
def test_mv_refuses_what_would_lose_a_file(pfs_fs, folder, sources, targets, maxdepth):
    def within(names):
        return list(map(within, names)) if isinstance(names, list) else f"{folder}/{names}"

    files = {within(name): name.encode() for name in ("a/f", "a/deep/g", "b/f")}
    pfs_fs.pipe(files)
    with pytest.raises(Invalid):
        pfs_fs.mv(within(sources), within(targets), recursive=True, maxdepth=maxdepth)
    assert pfs_fs.cat(folder, recursive=True) == files


def test_rm_does_not_take_an_empty_path_for_the_root(pfs_fs, folder, monkeypatch):
    removed = []
    monkeypatch.setattr(pfs_fs, "rm_file", removed.append)
    with pytest.raises(Invalid):
        pfs_fs.rm([folder, ""], recursive=True)
    assert removed == []


@pytest.mark.parametrize("path", [Path(""), ".", "/a/..", "a/./"])
def test_rm_refuses_dots(pfs_fs, path, monkeypatch):
    removed = []
    monkeypatch.setattr(pfs_fs, "rm_file", removed.append)
    with pytest.raises(Invalid):
        pfs_fs.rm(path, recursive=True)
    assert removed == []


def test_mv_does_not_put_a_link_in_place_of_its_file(pfs_fs, folder):
    pfs_fs.pipe_file(f"{folder}/f", b"only")
    pfs_fs._client.symlink("f", f"{folder}/link")
    with pytest.raises(Invalid):
        pfs_fs.mv(f"{folder}/link", f"{folder}/f")
    assert pfs_fs.cat_file(f"{folder}/f") == b"only"


def test_get_file_verifies_before_it_replaces(pfs_fs, folder, tmp_path, monkeypatch):
    pfs_fs.pipe_file(f"{folder}/f", b"new")
    (tmp_path / "f").write_bytes(b"old")
    monkeypatch.setattr(transfer, "crc32c", lambda *_: 1)
    for target in tmp_path / "f", tmp_path / "fresh", io.BytesIO():
        with pytest.raises(Damaged):
            pfs_fs.get_file(f"{folder}/f", target)
    assert {it.name: it.read_bytes() for it in tmp_path.iterdir()} == {"f": b"old"}


def test_get_file_that_fails_halfway_leaves_the_old_file(pfs_fs, folder, tmp_path):
    class Failing(Callback):
        def relative_update(self, inc=1):
            raise KeyError

    pfs_fs.pipe_file(f"{folder}/f", b"new" * 1_000_000)
    (tmp_path / "f").write_bytes(b"old")
    with pytest.raises(KeyError):
        pfs_fs.get_file(f"{folder}/f", tmp_path / "f", callback=Failing())
    assert {it.name: it.read_bytes() for it in tmp_path.iterdir()} == {"f": b"old"}


def test_get_file_goes_where_open_would_write(pfs_fs, folder, tmp_path):
    path, data, callback = f"{folder}/f", b"x" * (1 << 20) + bytes(1 << 20), Callback()
    pfs_fs.pipe_file(path, data)
    private, link, fresh = tmp_path / "private", tmp_path / "link", tmp_path / "new/fresh"
    private.touch(0o600)
    link.symlink_to("private")
    (tmp_path / "plain").touch()
    pfs_fs.get_file(path, link, callback=callback)
    assert (callback.size, callback.value) == (len(data), len(data))
    pfs_fs.get_file(path, fresh)
    pfs_fs.get_file(path, os.devnull)
    pfs_fs.get_file(path, outfile=(memory := io.BytesIO()))
    assert private.read_bytes() == fresh.read_bytes() == memory.getvalue() == data
    assert link.is_symlink() and private.stat().st_mode & 0o777 == 0o600
    assert fresh.stat().st_mode == (tmp_path / "plain").stat().st_mode
    with pytest.raises(IsADirectoryError):
        pfs_fs.get_file(path, tmp_path)


def test_get_file_drops_nothing_at_a_full_pipe(pfs_fs, folder):
    pfs_fs.pipe_file(f"{folder}/f", bytes(2 << 20))
    reading, writing = os.pipe2(os.O_NONBLOCK)
    with io.FileIO(reading), io.FileIO(writing, "w") as pipe, pytest.raises(WouldBlock):
        pfs_fs.get_file(f"{folder}/f", pipe)


@pytest.fixture(params=["get", "put", "copy"])
def copying(request, pfs_fs, folder, tmp_path):
    """The call, and a file system and directory for its sources and for its targets."""
    here, there = (fsspec.filesystem("file", auto_mkdir=True), tmp_path), (pfs_fs, folder)
    source, start = here if request.param == "put" else there
    target, end = here if request.param == "get" else there
    target.makedirs(f"{end}/to")
    return getattr(pfs_fs, request.param), source, f"{start}/from", target, f"{end}/to"


def test_a_source_that_exists_is_no_pattern(copying):
    call, source, start, target, end = copying
    for name in "[ab]", "a", "d[1]/f", "d1/f":
        source.pipe_file(f"{start}/{name}", name.encode())
    call(f"{start}/[ab]", f"{end}/one")
    call(f"{start}/[ab]", end)
    call([f"{start}/[ab]"], f"{end}/list/")
    call(f"{start}/d[1]", end, recursive=True)
    call(f"{start}/d[1]", f"{end}/tree", recursive=True)
    assert {it[len(end) + 1 :]: target.cat_file(it) for it in target.find(end)} == {
        **dict.fromkeys(["one", "[ab]", "list/[ab]"], b"[ab]"),
        **dict.fromkeys(["d[1]/f", "tree/f"], b"d[1]/f"),
    }


def test_a_copy_that_would_leave_a_file_out_is_refused(copying):
    call, source, start, target, end = copying
    sources = [f"{start}/a/f", f"{start}/b/f"]
    for path in sources:
        source.pipe_file(path, b"data")
    for targets in f"{end}/", [f"{end}/f"], [f"{end}/f", f"{end}/f"]:
        with pytest.raises(Invalid):
            call(sources, targets)
    with pytest.raises(FileNotFoundError):
        call([sources[0], f"{start}/absent"], f"{end}/", recursive=True)
    assert target.find(end) == []


def test_a_link_to_a_directory_does_not_become_an_empty_one(copying, pfs_fs):
    call, source, start, target, end = copying
    for name in "real/f", "tree/in/f", "tree/in/g":
        source.pipe_file(f"{start}/{name}", b"data")
    link = f"{start}/tree/in/link"
    (pfs_fs._client if source is pfs_fs else os).symlink("../../real", link)
    for tree in f"{start}/tree", f"{start}/t*", [f"{start}/tree/in"]:
        with pytest.raises(Invalid, match="link to a directory"):
            call(tree, f"{end}/", recursive=True)
    assert target.ls(end) == []
    call(link, f"{end}/named", recursive=True)
    call(f"{start}/tree/in/*", f"{end}/matched", recursive=True)
    call(f"{start}/tree/in", f"{end}/shallow", recursive=True, maxdepth=1)
    for name in "named", "matched/link", "shallow":
        assert target.cat_file(f"{end}/{name}/f") == b"data"


def test_put_does_not_pass_over_a_directory_that_it_cannot_list(
    pfs_fs, folder, tmp_path, monkeypatch
):
    def scandir(path, real=os.scandir):
        if path.endswith("/closed"):
            raise PermissionError(path)
        return real(path)

    (tmp_path / "closed").mkdir()
    with monkeypatch.context() as patch, pytest.raises(PermissionError):
        patch.setattr(os, "scandir", scandir)  # No mode would keep root out.
        pfs_fs.put(tmp_path, folder, recursive=True)
    assert pfs_fs.ls(folder) == []


def test_put_does_not_wait_at_a_pipe_in_a_tree(pfs_fs, folder, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(Invalid, match="special file"):
        pfs_fs.put(tmp_path, folder, recursive=True)


def test_a_transaction_shows_its_files_only_if_it_succeeds(pfs_fs, folder):
    path = f"{folder}/f"
    with pfs_fs.transaction:
        pfs_fs.write_text(path, "first")
        assert not pfs_fs.exists(path)
    with pytest.raises(KeyError), pfs_fs.transaction:
        pfs_fs.pipe_file(path, b"second")
        raise KeyError
    assert pfs_fs.cat(f"{folder}/*") == {path: b"first"}
    assert pfs_fs.ls(folder, detail=False) == [path]


def test_an_outage_is_not_taken_for_an_absent_file(make_cluster):
    cluster = make_cluster(start=False, client={"timeout": 0.1})
    fs = fsspec.filesystem("pfs", config=cluster.config)
    for look in (fs.exists, fs.isdir, fs.isfile, fs.find):
        with pytest.raises(TimeoutError):
            look("/there")


def test_a_pickled_file_system_and_file_work_in_another_process(pfs_fs, folder):
    pfs_fs.pipe_file(f"{folder}/in", b"0123456789")
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as pool, pfs_fs.open(f"{folder}/in") as file:
        file.seek(4)
        assert pickle.loads(pickle.dumps(file)).read() == b"456789"
        pool.submit(pfs_fs.cp_file, f"{folder}/in", f"{folder}/out").result()
    assert pfs_fs.cat_file(f"{folder}/out") == b"0123456789"


def test_it_works_beside_the_owner_of_an_offline_directory(shared_cluster, folder, tmp_path):
    config = shared_cluster.client("fsspec-laptop", offline_dir=tmp_path)
    with pfs.blocking.connect(config) as owner:
        fsspec.filesystem("pfs", config=config).pipe_file(f"{folder}/f", b"beside")
        assert owner.fetch(f"{folder}/f") == b"beside"


def test_partitioned_parquet(pfs_fs, folder, shared_cluster, monkeypatch):
    monkeypatch.setenv("PFS_CONFIG", str(shared_cluster.config))
    frame = pandas.DataFrame({"n": range(30_000), "part": ["a", "b", "c"] * 10_000})
    frame.to_parquet(f"pfs://{folder}/table", partition_cols=["part"])
    assert pfs_fs.ls(f"{folder}/table", detail=False) == [f"{folder}/table/part={p}" for p in "abc"]
    back = pandas.read_parquet(f"pfs://{folder}/table").astype({"part": frame.part.dtype})
    pandas.testing.assert_frame_equal(back.sort_values("n", ignore_index=True), frame)
    dataset = pyarrow.dataset.dataset(f"{folder}/table", filesystem=pfs_fs, partitioning="hive")
    assert dataset.count_rows(filter=pyarrow.dataset.field("part") == "b") == 10_000
    frame.to_csv(f"pfs://{folder}/new/table.csv.gz", index=False)
    pandas.testing.assert_frame_equal(pandas.read_csv(f"pfs://{folder}/new/table.csv.gz"), frame)
