"""The machines that a cluster's directory has configured, so that no name or port is used twice."""

import os
from pathlib import Path

import msgspec
from attrs import frozen

from pfs.core.errors import Invalid
from pfs.wire.messages import Role

_FORMAT = 1


@frozen
class Member:
    name: str
    role: Role
    host: str = ""
    port: int = 0
    status_port: int = 0
    format: int = _FORMAT

    def encode(self) -> bytes:
        return msgspec.json.encode(self) + b"\n"


def member_file(cluster: Path, name: str) -> Path:
    return cluster / "members" / f"{name}.json"


def read_members(cluster: Path) -> list[Member]:
    members = []
    for path in sorted((cluster / "members").glob("*.json"), key=os.fspath):
        try:
            record = msgspec.json.decode(path.read_bytes(), type=dict)
            if record.get("format") != _FORMAT:
                raise Invalid(f"{path} has format {record.get('format')}; upgrade PFS to read it")
            members.append(msgspec.convert(record, Member))
        except msgspec.DecodeError as error:
            raise Invalid(f"{path} is damaged ({error}); restore or remove it") from None
    return members
