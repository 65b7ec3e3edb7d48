"""A cluster's directory: making it, adding machines to it, and renewing their certificates."""

import os
import re
import socket
from collections.abc import Sequence
from datetime import datetime
from itertools import count
from pathlib import Path

from attrs import asdict, frozen

from pfs.config.certificates import Authority, Certificate, key_pem, new_key, read_certificate
from pfs.config.document import Document
from pfs.config.files import NewFile, create_all, refuse_existing, replace
from pfs.config.load import CLUSTER_ID_FILE, KEYS, TLS_FOLDER, MetaConfig, load_meta
from pfs.config.members import Member, member_file, read_members
from pfs.config.templates import render
from pfs.core.errors import Exists, Invalid, NotFound
from pfs.core.names import printable
from pfs.wire.address import check_host, is_loopback, is_wildcard, join_address, split_address
from pfs.wire.messages import Role

PORTS = 32
_STATUS_OFFSET = PORTS // 2
_NAME = re.compile(r"\w[\w.@+-]*")


@frozen
class Enrolled:
    config: Path
    address: str | None
    """Where a server will listen."""
    notes: tuple[str, ...]
    """What the user still has to do or should know, a sentence each."""


@frozen
class Renewed:
    name: str
    certificate: Path
    expires: datetime
    elsewhere: bool
    """Its key is on another machine, so the file has to be copied there."""


def init_cluster(
    directory: Path,
    data_servers: int = 3,
    host: str = "127.0.0.1",
    port: int = 7400,
    tls: bool = True,
    copies: int | None = None,
) -> Path:
    """Write a new cluster's files, and return the administrator's `client.toml`."""
    if not 1 <= data_servers <= PORTS - 2:
        raise Invalid(f"init makes 1 to {PORTS - 2} data servers; add more with `pfs enroll`")
    if not 1 <= port <= 65536 - PORTS:
        raise Invalid(f"the first port must be from 1 to {65536 - PORTS}")
    host = check_host(host)
    roomy = data_servers < _STATUS_OFFSET
    status = port + (_STATUS_OFFSET if roomy else PORTS - 1)
    members = [Member("meta", Role.META, host, port, status)]
    members += [
        Member(f"data-{n}", Role.DATA, host, port + n, status + n if roomy else 0)
        for n in range(1, data_servers + 1)
    ]
    members.append(Member("admin", Role.ADMIN))

    cluster = os.urandom(8).hex()
    authority = Authority.create(cluster) if tls else None
    files: list[NewFile] = []
    for member in members:
        keys: dict[str, object] = {"copies": copies} if copies and member.role is Role.META else {}
        files += _files(member, directory, directory, cluster, _metas(members), authority, keys)
    files.append(NewFile(directory / CLUSTER_ID_FILE, f"{cluster}\n".encode()))
    if authority is not None:
        files.append(NewFile(directory / TLS_FOLDER / "ca.crt", authority.pem()))
        files.append(NewFile(directory / TLS_FOLDER / "ca.key", key_pem(authority.key), True))
    refuse_existing([directory / "meta.toml"])
    # State from an earlier cluster would be refused by the new one. An empty mount point is fine.
    states = [directory / member.name for member in members if member.port]
    refuse_existing(path for path in states if not path.is_dir() or any(path.iterdir()))
    # `meta.toml` comes last, since it is the sign of a whole cluster.
    create_all(sorted(files, key=lambda file: file.path.name == "meta.toml"))
    return directory / "client.toml"


def enroll(
    kind: str,
    name: str,
    cluster: Path,
    out: Path,
    host: str | None = None,
    read_only: bool = False,
    port: int | None = None,
) -> Enrolled:
    """Write `out/NAME.toml` and its keys, for a "data", "client" or standby "meta" machine."""
    if kind not in KEYS:
        raise Invalid(f"{kind!r} cannot be enrolled; choose data, client or meta")
    if read_only and kind != "client":
        raise Invalid("only a client can be read-only")
    meta = _load(cluster)
    if read_only and meta.tls is None:
        raise Invalid("this cluster has no TLS, so it has no roles and cannot keep one read-only")
    if kind == "meta" and meta.store is None:
        raise Invalid(f'a standby needs a shared store; set store = "postgresql://" in {meta.path}')
    members = read_members(cluster)
    _check_name(name, members)
    first = Member("meta", Role.META, *split_address(meta.settings.listen))
    metas = _metas([first, *(member for member in members if member.name != "meta")])
    notes = []
    if kind == "client":
        member = Member(name, Role.READER if read_only else Role.CLIENT)
    else:
        member = _place(name, Role(kind), check_host(host or first.host), port, first, members)
    if is_loopback(first.host) and not (host and is_loopback(host)):
        notes.append(f"The cluster listens on {first.host}, which other machines cannot reach.")
    shared = {}
    if kind == "meta":
        shared = _shared_settings(meta)
        notes.append(f'Add "{_dialled(member)}" to `meta` in every data and client file.')

    authority = Authority.load(cluster / TLS_FOLDER) if meta.tls else None
    files = _files(member, cluster, out, meta.settings.cluster, metas, authority, shared)
    ca = out / TLS_FOLDER / "ca.crt"
    if authority is not None and not (ca.is_file() and ca.read_bytes() == authority.pem()):
        files.append(NewFile(ca, authority.pem()))
    create_all(files)
    return Enrolled(out / f"{name}.toml", _dialled(member) if member.port else None, tuple(notes))


def certificates(cluster: Path) -> list[Certificate]:
    """Every certificate that the cluster has issued, the first to expire first."""
    paths = [path for path in (cluster / TLS_FOLDER).glob("*.crt") if path.stem != "ca"]
    return sorted(map(read_certificate, paths), key=lambda found: (found.expires, found.name))


def renew(cluster: Path, names: Sequence[str] = (), hosts: Sequence[str] = ()) -> list[Renewed]:
    """Issue the named certificates again, or all, for the same keys. Servers also gain `hosts`."""
    if _load(cluster).tls is None:
        raise Invalid("this cluster has no TLS, and so no certificates")
    folder = cluster / TLS_FOLDER
    authority = Authority.load(folder)
    known = {certificate.name: certificate for certificate in certificates(cluster)}
    for name in names:
        if name not in known:
            choices = ", ".join(sorted(known))
            raise NotFound(printable(f"no certificate is named {name}; choose from {choices}"))
    added = [alias for host in hosts for alias in _host_names(check_host(host))]
    renewed = []
    for name in names or sorted(known):
        old, path = known[name], folder / f"{name}.crt"
        all_hosts = list(dict.fromkeys([*old.hosts, *added])) if old.hosts else []
        replace(path, authority.issue(name, old.role, all_hosts, old.public_key))
        elsewhere = not (folder / f"{name}.key").exists()
        renewed.append(Renewed(name, path, read_certificate(path).expires, elsewhere))
    return renewed


def _load(cluster: Path) -> MetaConfig:
    if not (cluster / "meta.toml").exists():
        raise NotFound(
            printable(f"{cluster} holds no meta.toml; name the directory that `pfs init` made")
        )
    return load_meta(cluster / "meta.toml")


def _check_name(name: str, members: Sequence[Member]) -> None:
    if not _NAME.fullmatch(name) or len(name.encode()) > 64:
        raise Invalid(
            f"'{printable(name)}' cannot be a machine's name; use up to 64 letters, digits, "
            "dots, dashes and underscores"
        )
    taken = {"ca", "members", "logs", TLS_FOLDER, *(member.name.casefold() for member in members)}
    if name.casefold() in taken:
        raise Exists(f"the name {name} is taken in this cluster; choose another")


def _place(
    name: str, role: Role, host: str, port: int | None, first: Member, members: Sequence[Member]
) -> Member:
    """Ports differ across all hosts, since two host names may be one machine."""
    used = {first.port, *(number for m in members for number in (m.port, m.status_port))}
    if port is None:
        port = next(number for number in count(first.port) if number not in used)
    if not 1 <= port <= 65535:
        raise Invalid("the port must be from 1 to 65535")
    status = port + _STATUS_OFFSET
    return Member(name, role, host, port, 0 if status in used or status > 65535 else status)


def _shared_settings(meta: MetaConfig) -> dict[str, object]:
    document = Document(meta.path)
    settings = asdict(meta.settings) | {"store": meta.store}
    return {key: value for key, value in settings.items() if key in document and key != "listen"}


def _dialled(member: Member) -> str:
    host = socket.gethostname() if is_wildcard(member.host) else member.host
    return join_address(host, member.port)


def _metas(members: Sequence[Member]) -> list[str]:
    return [_dialled(member) for member in members if member.role is Role.META]


def _host_names(host: str) -> list[str]:
    """The names that a server's certificate carries if it listens on `host`."""
    names = [socket.gethostname() if is_wildcard(host) else host.rstrip(".")]
    if is_wildcard(host) or is_loopback(host):
        names += ["localhost", "127.0.0.1", "::1"]
    return list(dict.fromkeys(names))


def _files(
    member: Member,
    home: Path,
    out: Path,
    cluster: str,
    metas: list[str],
    authority: Authority | None,
    shared: dict[str, object],
) -> list[NewFile]:
    """A member's own files in `out`, and the record of it in `home`."""
    name, kind = member.name, member.role.value if member.port else "client"
    keys: dict[str, object] = {"cluster": cluster or None}
    if member.role not in (Role.META, Role.ADMIN):
        keys["name"] = name
    if member.role is not Role.META:
        keys["meta"] = metas
    if member.port:
        keys["listen"] = join_address(member.host, member.port)
        keys["directory"] = name
    if member.status_port:
        keys["status_listen"] = join_address("127.0.0.1", member.status_port)
    files = [NewFile(member_file(home, name), member.encode())]
    if authority is None:
        keys["tls"] = False
    else:
        keys["certificate"] = f"{TLS_FOLDER}/{name}.crt"
        key, hosts = new_key(), _host_names(member.host) if member.port else []
        issued = authority.issue(name, member.role, hosts, key.public_key())
        files.append(NewFile(out / TLS_FOLDER / f"{name}.key", key_pem(key), private=True))
        for folder in dict.fromkeys((out.resolve(), home.resolve())):
            files.append(NewFile(folder / TLS_FOLDER / f"{name}.crt", issued))
    file = "client.toml" if member.role is Role.ADMIN else f"{name}.toml"
    # A store's URL may hold a password.
    files.append(NewFile(out / file, render(kind, file, keys | shared), "store" in shared))
    return files
