"""`twistd pfs-meta`."""

from functools import partial

from twisted.application.service import Service

from pfs.config import MetaConfig, load_meta
from pfs.meta.node import MetaNode
from pfs.meta.store import open_database
from pfs.runtime.system import SystemRuntime
from pfs.service.checks import check_credentials, required
from pfs.service.role import RoleOptions, Server, make_service
from pfs.wire.messages import Role
from pfs.wire.tcp import TcpNetwork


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
    return MetaNode(runtime, network, config.settings, database)
