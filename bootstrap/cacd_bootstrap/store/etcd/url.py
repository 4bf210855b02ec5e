"""etcd://HOST:PORT[,HOST:PORT...]/PREFIX?secret=FILE&ca=FILE&cert=FILE&key=FILE"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import unquote

from cacd_node.errors import InvalidArgument
from cacd_node.process.folder import default_state_dir, user_path
from cacd_node.wire.names import Address, quoted

_PORT = 2379
_PREFIX = "cacd"
_FILES = ("secret", "ca", "cert", "key")
_URL = re.compile(r"etcd://(?P<hosts>[^/?]+)(?P<prefix>[^?]*)(?:\?(?P<query>[^\0]*))?")


@dataclass(frozen=True)
class EtcdUrl:
    endpoints: tuple[Address, ...]
    prefix: str
    secret: Path
    ca: Path | None = None  # TLS is used if this is given
    cert: Path | None = None
    key: Path | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        if "@" in text.partition("?")[0]:  # the URL may hold a password, so it is not quoted
            raise InvalidArgument("an etcd URL takes no user or password; use a client certificate")
        parts = _URL.fullmatch(text)
        if parts is None:
            raise InvalidArgument(
                f"{quoted(text)} is not a store: write etcd://HOST:PORT[,HOST:PORT...]/PREFIX"
            )
        prefix = parts["prefix"].strip("/") or _PREFIX
        if not re.fullmatch(r"[A-Za-z0-9_.-]+(/[A-Za-z0-9_.-]+)*", prefix):
            raise InvalidArgument(
                f"the prefix {quoted(prefix)} may hold only letters, digits and _ . - /"
            )
        files = _files(parts["query"] or "")
        files.setdefault("secret", default_state_dir("bootstrap").with_name("store.secret"))
        return cls(tuple(map(_endpoint, parts["hosts"].split(","))), prefix, **files)

    def __str__(self) -> str:
        return f"etcd://{','.join(map(str, self.endpoints))}/{self.prefix}"

    def key_of(self, name: str) -> bytes:
        return f"/{self.prefix}/{name}".encode()


def _endpoint(text: str) -> Address:
    address = Address.parse(text, _PORT) if text else None
    if address is None or not address.host or not address.port:
        raise InvalidArgument(f"{quoted(text)} is not an endpoint of etcd: write HOST:PORT")
    return address


def _files(query: str) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for parameter in filter(None, query.split("&")):
        name, _, value = parameter.partition("=")
        if name not in _FILES:
            raise InvalidArgument(
                f"an etcd URL has no parameter {quoted(name)}; it takes {', '.join(_FILES)}"
            )
        if name in files or not value or "%00" in value:
            raise InvalidArgument(f"an etcd URL takes one file for {name}=")
        files[name] = user_path(unquote(value))
    if "key" in files and "cert" not in files:
        raise InvalidArgument("key= needs cert=, the certificate of that key")
    if "cert" in files and "ca" not in files:
        raise InvalidArgument("cert= needs ca=, the authority of etcd's certificates")
    return files
