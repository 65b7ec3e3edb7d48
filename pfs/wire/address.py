"""Addresses as text: `host:port`, with an IPv6 host in brackets."""

from ipaddress import IPv4Address, IPv6Address, ip_address

from pfs.core.errors import Invalid


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and len(port) <= 5):
        raise Invalid(f'{address!r} is not an address; write "host:port"')
    if int(port) > 65535:
        raise Invalid(f"the port in {address!r} is above 65535")
    if ":" in host and not host.startswith("["):
        raise Invalid(f'{address!r} is not an address; write "host:port", or "[::1]:port" for IPv6')
    return check_host(host), int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def check_host(host: str) -> str:
    """The host without brackets, and in ASCII, as resolvers and certificates want it."""
    bare = host[1:-1] if host.startswith("[") and host.endswith("]") else host
    if as_ip(bare) is not None:
        return bare
    try:
        name = host.encode("idna").decode("ascii")
    except UnicodeError:
        name = ""
    if not name or len(name) > 253 or not all(c.isalnum() or c in ".-_" for c in name):
        raise Invalid(f"{host!r} is neither a host name nor an IP address")
    return name


def as_ip(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(host)
    except ValueError:
        return None


def is_wildcard(host: str) -> bool:
    """Whether listening there means listening on every interface."""
    ip = as_ip(host)
    return ip is not None and ip.is_unspecified


def is_loopback(host: str) -> bool:
    ip = as_ip(host)
    return host.lower() == "localhost" if ip is None else ip.is_loopback
