"""Read a Redis URL, for the store's own connections and for the broker's."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from dagrun.errors import UsageError, did_you_mean
from dagrun.settings import masked

_DEFAULT_PORTS = {"redis": 6379, "rediss": 6379, "sentinel": 26379}
_SOCKET_SCHEMES = ("unix", "redis+socket")
_TLS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile", "ssl_cert_reqs")
_OPTIONS = (*_TLS_OPTIONS, "db", "virtual_host", "password", "sentinel_password")
_FORMS = (
    "Write redis://[USER:PASSWORD@]HOST[:PORT][/DB], rediss://... for TLS, unix:///PATH, "
    "or sentinel://HOST:PORT,HOST:PORT/SERVICE[/DB]."
)


@dataclass(frozen=True, repr=False)
class Address:
    hosts: tuple[tuple[str, int], ...] = ()
    socket: str | None = None
    service: str | None = None  # the master's name, when the hosts are sentinels
    db: int = 0
    username: str | None = None
    password: str | None = None
    sentinel_password: str | None = None
    tls: dict[str, Any] = field(default_factory=dict)


def is_redis(url: str) -> bool:
    return url.partition("://")[0] in (*_DEFAULT_PORTS, *_SOCKET_SCHEMES)


def parse_address(url: str) -> Address:
    try:
        return _parse(url)
    except ValueError as error:
        raise UsageError(f"cannot use the Redis URL {masked(url)!r}: {error} {_FORMS}") from None


def _parse(url: str) -> Address:
    """No message may quote a part of the URL: it could be a misplaced piece of the password."""
    if not is_redis(url):
        raise ValueError("its scheme is not one of Redis's.")
    scheme, _, rest = url.partition("://")
    if re.search(r"^[^@]*:[^@]*[/?#].*@", rest):
        raise ValueError("a /, ? or # in a password must be percent-encoded.")
    login, _, rest = rest.rpartition("@") if not rest.startswith("/") else ("", "", rest)
    username, _, password = login.partition(":")
    index, _, query = rest.partition("?")
    options = dict(parse_qsl(query))
    for name in options.keys() - set(_OPTIONS):
        hint = did_you_mean(name, _OPTIONS) or f" The options are {', '.join(_OPTIONS)}."
        raise ValueError(f"it has an unknown option.{hint}")

    hosts: tuple[tuple[str, int], ...] = ()
    socket = service = None
    db = options.get("db") or options.get("virtual_host")
    if scheme in _SOCKET_SCHEMES:
        socket = unquote(index)
    else:
        names, *path = index.rstrip("/").split("/")
        hosts = tuple(_host(name, _DEFAULT_PORTS[scheme]) for name in names.split(","))
        if scheme == "sentinel":
            if not path:
                raise ValueError("it names no service.")
            service = unquote(path.pop(0))
        elif len(hosts) > 1:
            raise ValueError("it has several hosts, and Redis Cluster is not supported.")
        db = "/".join(path) or db
    if db and not db.isdecimal():
        raise ValueError("its database is not a number.")
    tls = {name: options[name] for name in _TLS_OPTIONS if name in options}
    return Address(
        hosts=hosts,
        socket=socket,
        service=service,
        db=int(db or 0),
        username=unquote(username) or None,
        password=unquote(password) or options.get("password"),
        sentinel_password=options.get("sentinel_password"),
        tls=_with_verification(tls) if scheme == "rediss" or tls else {},
    )


def _host(text: str, default_port: int) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{text}")
        return parts.hostname or "localhost", parts.port or default_port
    except ValueError:
        raise ValueError("its host or port is not valid.") from None


def _with_verification(tls: dict[str, str]) -> dict[str, Any]:
    import ssl

    wanted = tls.get("ssl_cert_reqs", "required").upper().removeprefix("CERT_")
    if wanted not in ("REQUIRED", "OPTIONAL", "NONE"):
        raise ValueError("ssl_cert_reqs is required, optional or none.")
    mode = ssl.VerifyMode[f"CERT_{wanted}"]
    return {**tls, "ssl_cert_reqs": mode, "ssl_check_hostname": mode != ssl.CERT_NONE}
