"""`twistd pfs-data`."""

from twisted.application.service import Service

from pfs.config import DataConfig, load_data
from pfs.data.disk import LocalDisk
from pfs.data.server import DataServer
from pfs.runtime.system import SystemRuntime
from pfs.service.checks import check_credentials, required
from pfs.service.role import RoleOptions, Server, make_service
from pfs.wire.messages import Role
from pfs.wire.tcp import TcpNetwork


class Options(RoleOptions):
    synopsis = "--config data-1.toml"
    longdesc = "Runs a PFS data server."


def makeService(options: Options) -> Service:
    return make_service("pfs-data", options, _load, _build)


def _load(path: str | None) -> DataConfig:
    config = load_data(required(path))
    check_credentials(config.tls, Role.DATA)
    return config


def _build(runtime: SystemRuntime, config: DataConfig) -> Server:
    network = TcpNetwork(runtime.reactor, config.tls)
    server = DataServer(runtime, network, config.settings, LocalDisk(config.directory))
    if config.status_listen is None:
        return server
    from pfs.data.monitor import routes
    from pfs.service.web import Watched

    return Watched(runtime, server, config.status_listen, routes(server))
