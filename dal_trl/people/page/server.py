"""The labelling page over HTTP, served from a thread of the run. A link's secret is all that lets anyone in."""

import ipaddress
import json
import logging
import secrets
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, urlsplit

from dal_trl.errors import DalError, InputError
from dal_trl.people.page.task_queue import TaskQueue
from dal_trl.people.person import PagePerson
from dal_trl.people.places import read_places, update_places

logger = logging.getLogger(__name__)

FILES = {
    "": ("page.html", "text/html"),
    "page.css": ("page.css", "text/css"),
    "page.js": ("page.js", "text/javascript"),
}
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
OTHER_SITE = "Requests from other sites are refused."
BEHIND_A_PROXY = (
    " If this page is behind a proxy, start the run with its address in DAL_TRL_PAGE_URL, or as the teacher's "
    "`public_url`. Or forward its port with `ssh -L`."
)
LARGEST_BODY = 4096
# An open page asks for news every second, and is given this long to learn that the run has finished.
FAREWELL_SECONDS = 1.5


class PageServer(ThreadingHTTPServer):
    """`links` has each person's. They stay the same when the run is started again, so an open tab carries on."""

    def __init__(self, run: Path, people: Sequence[PagePerson]) -> None:
        known = read_places(run).get("page", {})
        hosts, ports = {p.host for p in people} - {"127.0.0.1"}, {p.port for p in people} - {0}
        if len(hosts) > 1 or len(ports) > 1:
            raise InputError("All people of kind `page` share one server. Give them the same `host` and `port`.")
        host = next(iter(hosts), "127.0.0.1")
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        for port in ports or (known.get("port", 0), 0):
            try:
                super().__init__((host, port), _Handler)
                break
            except OSError as error:
                if ports or not port:
                    raise InputError(
                        f"The page cannot listen on {host} port {port} ({error}). Give another."
                    ) from error
        tokens = {p.name: secrets.token_urlsafe(24) for p in people} | known.get("secrets", {})
        update_places(run, page={"port": self.server_port, "secrets": tokens})
        self.queue, self.people = TaskQueue(run), {tokens[person.name]: person for person in people}
        self.is_local, self.last_seen = _is_loopback(host), -FAREWELL_SECONDS
        shown = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        self.links = {p.name: f"http://{shown}:{self.server_port}/{tokens[p.name]}/" for p in people}
        public = {
            p.name: p.public_url.replace("{port}", str(self.server_port)).rstrip("/") for p in people if p.public_url
        }
        self.links |= {name: f"{url}/{tokens[name]}/" for name, url in public.items()}
        self.public = [urlsplit(url) for url in public.values()]
        if not self.is_local:
            logger.warning("The page can be reached from the network, without encryption. Keep the links private.")
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def server_bind(self) -> None:
        """Without the look-up of its own name that `HTTPServer` makes, which can take seconds."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind(self.server_address)
        self.server_port = self.socket.getsockname()[1]

    def stop(self) -> None:
        if self.queue.is_finished and time.monotonic() - self.last_seen < FAREWELL_SECONDS:
            time.sleep(FAREWELL_SECONDS)
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 30

    def do_GET(self) -> None:
        if not (found := self._admitted()):
            return
        person, route = found
        if route == "view":
            self._reply_with(lambda: self.server.queue.view(person, shown=self.path.partition("?shown=")[2]))
        elif route in FILES:
            name, kind = FILES[route]
            if not route:
                self.server.queue.presence.note_action(person.name)
            self._send(200, resources.files(__package__).joinpath(name).read_bytes(), kind)
        else:
            self._refuse(404, "There is no such page.")

    def do_POST(self) -> None:
        if not (found := self._admitted()):
            return
        (person, route), size = found, self.headers.get("Content-Length", "")
        if route not in ("answer", "undo", "finish"):
            return self._refuse(404, "There is no such page.")
        if self.headers.get_content_type() != "application/json" or not size.isdecimal() or int(size) > LARGEST_BODY:
            return self._refuse(400, "Send a small JSON object.")
        try:
            body = dict(json.loads(self.rfile.read(int(size))))
        except (ValueError, TypeError, RecursionError):
            return self._refuse(400, "Send a small JSON object.")
        queue, task = self.server.queue, body.get("task")
        routes = {
            "answer": lambda: queue.answer(person, task, body.get("answer")),
            "undo": lambda: queue.undo(person, task),
            "finish": lambda: queue.finish(person),
        }
        self._reply_with(routes[route])

    def log_message(self, *_: Any) -> None:
        """The path holds the secret."""

    def _admitted(self) -> tuple[PagePerson, str] | None:
        """Another site may link to the page, and do nothing else. On loopback, no other name may stand for it."""
        host, origin = self.headers.get("Host", ""), self.headers.get("Origin")
        path, public = self.path.partition("?")[0], self.server.public
        # A proxy may pass on its own part of the path, or take it off.
        path = next(
            (path.removeprefix(url.path) for url in public if url.path and path.startswith(f"{url.path}/")), path
        )
        token, slash, route = path.lstrip("/").partition("/")
        is_elsewhere = self.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
        is_elsewhere &= bool(route) or self.headers.get("Sec-Fetch-Mode") != "navigate"
        name = ""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
        origins = [None, f"http://{host}", f"https://{host}", *(_origin(url) for url in public)]
        is_known = not self.server.is_local or _is_loopback(name) or name in (url.hostname for url in public)
        if is_elsewhere or origin not in origins or not is_known:
            self._refuse(403, OTHER_SITE + BEHIND_A_PROXY * (not is_elsewhere))
            return None
        for secret, person in self.server.people.items():
            if secrets.compare_digest(secret.encode(), token.encode()):
                self.server.last_seen = time.monotonic()
                if slash:
                    return person, route
                self._send(308, b"", "text/plain", Location=f"{secret}/")
                return None
        self._refuse(403, "This link is not valid. Ask for yours: `dal-trl status` prints it.")
        return None

    def _reply_with(self, work: Any) -> None:
        try:
            self._send(200, json.dumps(work()).encode(), "application/json")
        except DalError as error:
            self._refuse(409 if isinstance(error, InputError) else 503, str(error))

    def _refuse(self, status: int, message: str) -> None:
        self._send(status, message.encode(), "text/plain")

    def _send(self, status: int, body: bytes, kind: str, **more: str) -> None:
        with suppress(ConnectionError):  # the tab was closed
            self.send_response(status)
            own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
            for name, value in (HEADERS | own | more).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)


def _origin(url: SplitResult) -> str:
    return f"{url.scheme}://{url.netloc.lower()}".removesuffix(":443" if url.scheme == "https" else ":80")


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
