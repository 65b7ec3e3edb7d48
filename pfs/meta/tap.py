"""`twistd pfs-meta`."""

from functools import partial

from twisted.application.service import Service

from pfs.config import MetaConfig, load_meta
from pfs.config.certificates import expiry_s, read_certificate
from pfs.meta.expiry import CA, Expiry
from pfs.meta.node import MetaNode
from pfs.meta.store import open_database
from pfs.runtime.system import SystemRuntime
from pfs.service.checks import check_credentials, required
from pfs.service.role import RoleOptions, Server, make_service
from pfs.wire.messages import Role
from pfs.wire.tcp import TcpNetwork
from pfs.wire.tls import Credentials


class Options(RoleOptions):
    synopsis = "--config meta.toml"
    longdesc = "Runs a PFS metadata server."


def makeService(options: Options) -> Service:
    return make_service("pfs-meta", options, _load, _build)


def _load(path: str | None) -> MetaConfig:
    config = load_meta(required(path))
    check_credentials(config.tls, Role.META)
    return config


def _build(runtime: SystemRuntime, config: MetaConfig) -> Server:
    network = TcpNetwork(runtime.reactor, config.tls)
    database = partial(open_database, config.directory, config.store, config.settings.lease)
    node = MetaNode(runtime, network, config.settings, database, _certificates(config.tls))
    if config.status_listen is None:
        return node
    from pfs.meta.web.monitor import Monitor
    from pfs.service.web import Watched

    monitor = Monitor(runtime, node)
    return Watched(runtime, node, config.status_listen, monitor.routes, monitor.sample)


def _certificates(tls: Credentials | None) -> list[Expiry]:
    if tls is None:
        return []
    name = read_certificate(tls.certificate).name
    return [Expiry(expiry_s(tls.certificate), name), Expiry(expiry_s(tls.ca), CA)]
