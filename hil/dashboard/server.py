"""The web server. Pages poll it, so it keeps nothing for each, and none holds a connection."""

from __future__ import annotations

import asyncio
import contextlib
import secrets
import socket
import threading
import time
from collections.abc import Callable
from importlib import resources
from pathlib import Path

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from hil.dashboard import access
from hil.dashboard.messages import SHAPES
from hil.dashboard.relay import Outcome, PageCommand, Relay, Target, target_of
from hil.dashboard.run_state import RunState
from hil.errors import InputError
from hil.telemetry.sockets import Subscriber

_POLL_S = 0.1
_LARGEST_REQUEST = 4096
_FILES = {
    **{f"/{path.name}": path for path in (Path(__file__).parent / "page").iterdir()},
    "/": Path(__file__).parent / "page/index.html",
    "/plotly.min.js": Path(str(resources.files("plotly") / "package_data/plotly.min.js")),
}
_HEADERS = {
    # Plotly writes styles. No other site may frame the page, and steer a click onto a button.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "frame-ancestors 'none'; form-action 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def _json(content: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(content)  # NaN becomes null, which a browser can read
    return web.Response(body=body, status=status, content_type="application/json")


def _refusal(text: str, status: int) -> web.Response:
    return _json(Outcome("refused", text)._asdict(), status)


class Dashboard:
    def __init__(self, options: access.Options) -> None:
        self._options, self._relay = options, Relay(options)
        self._run_state, self._lock = RunState(), threading.Lock()
        self._id = secrets.token_hex(4)  # revisions mean nothing to the next server

    def serve(self, listener: socket.socket, finished: Callable[[], object]) -> None:
        stop = threading.Event()
        with Subscriber(self._options.telemetry, SHAPES) as stream:
            reader = threading.Thread(target=self._read, args=[stream, stop])
            reader.start()
            try:
                asyncio.run(self._serve(listener, finished))
            finally:
                stop.set()
                reader.join()

    def is_live(self) -> bool:
        with self._lock:
            return self._run_state.phase(time.monotonic()) in ("live", "stopped")

    def _read(self, stream: Subscriber, stop: threading.Event) -> None:
        while not stop.is_set():
            if received := stream.receive(_POLL_S):
                with self._lock:
                    self._run_state.take(*received, time.monotonic())
                stream.next_seq.clear()  # we count our own gaps, and strange topics would pile up

    async def _serve(self, listener: socket.socket, finished: Callable[[], object]) -> None:
        app = web.Application(middlewares=[self._check_host], client_max_size=_LARGEST_REQUEST)
        app.add_routes([web.get("/news", self._news), web.post("/command", self._command)])
        app.add_routes(web.get(route, self._file) for route in _FILES)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=_POLL_S)
        await runner.setup()
        await web.SockSite(runner, listener).start()
        probing = asyncio.create_task(self._probe_each_run())
        while not finished():
            await asyncio.sleep(_POLL_S)
        probing.cancel()
        await runner.cleanup()

    def _target(self) -> Target:
        with self._lock:
            return target_of(self._run_state, self._options)

    async def _probe_each_run(self) -> None:
        while True:
            with contextlib.suppress(InputError):  # it takes no commands, as the page says
                if self.is_live():
                    await self._relay.probe(self._target())
            await asyncio.sleep(0.5)

    @web.middleware
    async def _check_host(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        reached = request.get_extra_info("sockname", [access.DEFAULT_HOST])[0]
        if not access.is_our_host(request.headers, self._options.host, reached):
            return _refusal("wrong Host: use the dashboard's address, or its --host", 403)
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _file(self, request: web.Request) -> web.StreamResponse:
        return web.FileResponse(_FILES[request.path])

    async def _news(self, request: web.Request) -> web.Response:
        since = 0
        if request.query.get("server") == self._id:
            with contextlib.suppress(ValueError):
                since = int(request.query.get("since", ""))
        with self._lock:
            news = self._run_state.news(since, now_s := time.monotonic())
            try:
                obstacle, doubt = "", self._relay.doubt(target_of(self._run_state, self._options))
            except InputError as error:
                obstacle, doubt = str(error), ""
        if not (obstacle or access.has_token(request.headers, self._options.token)):
            obstacle = "watching only: to command, open the link that the dashboard printed"
        ours = {"server": self._id, "clock_s": now_s, "telemetry": self._options.telemetry}
        ours |= {"one_run": self._options.one_run, "obstacle": obstacle, "doubt": doubt}
        return _json(news | ours)

    async def _command(self, request: web.Request) -> web.Response:
        if not access.is_our_origin(request.headers):
            return _refusal("wrong Origin: only the dashboard's own page may command", 403)
        if not access.has_token(request.headers, self._options.token):
            return _refusal("wrong token: open the link that the dashboard printed", 403)
        try:
            command = msgspec.json.decode(await request.read(), type=PageCommand)
        except (ValueError, RecursionError, msgspec.DecodeError) as error:
            return _refusal(f"malformed: {error}", 400)
        try:
            target = self._target()
        except InputError as error:
            return _refusal(str(error), 409)
        return _json((await self._relay.forward(command, target, time.monotonic()))._asdict())
