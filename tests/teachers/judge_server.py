"""A chat server on loopback. It stands in for faults that a real one does not show on demand."""

import json
import math
import re
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests import tiny


def says(text, chances=None):
    rivals = [{"token": token, "logprob": math.log(chance)} for token, chance in (chances or {}).items()]
    logprobs = {"content": [{"token": text, "logprob": 0, "top_logprobs": rivals}]} if chances else None
    return 200, {"choices": [{"index": 0, "message": {"role": "assistant", "content": text}, "logprobs": logprobs}]}


def b_is_good(request):
    shown_second = request["messages"][0]["content"].split("=== Response B")[1]
    return any(word in shown_second for word in tiny.GOOD)


def responses_shown(text):
    """By their letters."""
    return dict(re.findall(r"=== Response (\w+) \w+ ===\n(.*?)\n=== end", text, re.DOTALL))


def scores_goodness(request, _=None):
    shown = responses_shown(request["messages"][0]["content"])
    scores = {
        name: 50 + 10 * sum((word in tiny.GOOD) - (word in tiny.BAD) for word in text.split())
        for name, text in shown.items()
    }
    return says(json.dumps({"scores": scores}))


def billed(respond, completion_tokens=2):
    """`respond` with a count of tokens in each reply, and the list of those counts."""
    usages = []

    def with_usage(request, number):
        status, body = respond(request, number)
        usage = {"prompt_tokens": len(request["messages"][0]["content"]) // 4, "completion_tokens": completion_tokens}
        usages.append(usage)
        return status, body | {"usage": usage}

    return with_usage, usages


@contextmanager
def judge_server(respond):
    """Its address, and the requests that it has had. `respond` takes a request and its number."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            requests.append(
                request | {"at": time.monotonic(), "key": self.headers["Authorization"], "path": self.path}
            )
            status, body, *headers = respond(request, len(requests))
            self.send_response(status)
            for header in [("Content-Type", "application/json"), *headers]:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/v1", requests
        finally:
            server.shutdown()
