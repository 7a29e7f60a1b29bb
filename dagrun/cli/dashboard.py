"""Flower, set up for a cluster's broker."""

from __future__ import annotations

import secrets

from flower import command
from flower.app import Flower
from flower.options import options
from flower.urls import settings as web_settings
from tornado.options import Error as OptionError

from dagrun.errors import UsageError
from dagrun.settings import Settings
from dagrun.worker.app import plain_app

_COLUMNS = "name,uuid,state,received,runtime,args"  # the args are step ids
_USER = "dagrun"
_FORGET_WORKERS_SECONDS = 600  # each start of a worker has a new name


class Dashboard:
    """It always asks for a login. Without one, any web page could use Flower's cancel buttons."""

    def __init__(self, settings: Settings) -> None:
        _read_options()
        self.generated_login: tuple[str, str] | None = None
        if not (options.basic_auth or options.auth):
            self.generated_login = (_USER, secrets.token_urlsafe(12))
            options.basic_auth = [":".join(self.generated_login)]
        self._flower = Flower(capp=plain_app(settings), options=options, **web_settings)

    def listen(self, host: str, port: int) -> int:
        options.address, options.port = host, port
        return int(self._flower.start_http_server())

    def url(self, address: str) -> str:
        scheme = "https" if self._flower.ssl_options else "http"
        return f"{scheme}://{address}/{(options.url_prefix or '').strip('/')}"

    def serve(self) -> None:
        """Run until interrupted."""
        flower = self._flower
        if options.enable_events:  # Flower itself first asks for them after five seconds
            flower.io_loop.add_callback(flower.events.on_enable_events)
        try:
            flower.start()
        finally:
            flower.stop()


def _read_options() -> None:
    """Flower's own variables and configuration file apply, over dagrun's defaults."""
    options.tasks_columns = _COLUMNS
    options.purge_offline_workers = _FORGET_WORKERS_SECONDS
    options.logging = "none"
    try:
        command.apply_env_options()
        command.apply_options("flower", [])
    except (ValueError, OSError, OptionError) as error:
        raise UsageError(f"cannot use Flower's settings: {error}. Check FLOWER_*.") from None
    if not all(all(login.partition(":")) for login in options.basic_auth or ()):
        raise UsageError("FLOWER_BASIC_AUTH: write USER:PASSWORD, with commas between several.")
    command.extract_settings()
    command.setup_logging()
