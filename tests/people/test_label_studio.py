"""Faults of a live Label Studio, played by a stub on loopback. `recipes.checks.label_studio` uses the real one."""

import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlparse

import pytest

from dal_trl import LabelStudioPerson
from dal_trl.errors import TeacherError
from dal_trl.people import label_studio
from tests.helpers import labels_of, trained

KEY = "a-secret-key"


class Stub(BaseHTTPRequestHandler):
    def handle_any(self):
        server, url = self.server, urlparse(self.path)
        body = json.loads(self.rfile.read(int(self.headers.get("content-length") or 0)) or "null")
        status, reply = 200, {}
        if self.command == "POST" and url.path.endswith("import"):
            server.tasks += [
                {"id": len(server.tasks) + n, "annotations": [], **task} for n, task in enumerate(body, 1)
            ]
        elif self.command == "POST":
            server.projects.append(reply := {"id": len(server.projects) + 1, "title": body["title"]})
        elif re.search(r"projects/\d+/?$", url.path):
            reply = server.projects[int(re.search(r"\d+", url.path)[0]) - 1]
        elif self.command == "DELETE":
            server.tasks = [task for task in server.tasks if f"/{task['id']}/" not in url.path]
        else:
            query = {name: int(value) for name, (value,) in parse_qs(url.query).items() if "page" in name}
            page, size = query.get("page", 1), query.get("page_size", 100)
            listed = (server.projects if "projects" in url.path else server.tasks)[(page - 1) * size : page * size]
            status, reply = 404 if page > 1 and not listed else 200, {"results": listed, "tasks": listed, "count": 1}
        if server.fault and server.fault[0] in f"{self.command} {url.path}":
            status, reply, server.fault = server.fault[1], {"detail": f"Token {KEY}"}, None
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    do_GET = do_POST = do_DELETE = handle_any

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("LABEL_STUDIO_API_KEY", KEY)
    monkeypatch.setattr(label_studio, "PAGE_SIZE", 3)
    with ThreadingHTTPServer(("127.0.0.1", 0), Stub) as stub:
        stub.projects, stub.tasks, stub.fault = [], [], None
        threading.Thread(target=stub.serve_forever, args=(0.01,), daemon=True).start()
        yield stub
        stub.shutdown()


@pytest.fixture
def train(server, base, tmp_path):
    def run(**options):
        person = LabelStudioPerson("person", f"http://127.0.0.1:{server.server_port}")
        return trained(base, tmp_path, teachers=[person], label_budget=6, **options)

    return run


def answer(tasks, choice):
    result = [{"from_name": "answer", "type": "choices", "value": {"choices": [choice]}}]
    for task in tasks:
        task["annotations"] = [
            {"id": task["id"], "completed_by": 1, "was_cancelled": not choice, "result": result * bool(choice)}
        ]


@pytest.mark.parametrize("step", ["POST /api/projects/", "/import"])
@pytest.mark.slow
def test_a_request_that_is_carried_out_and_reported_as_failed_duplicates_nothing(step, server, train, tmp_path):
    server.fault = step, 503
    with pytest.raises(TeacherError, match=r"503.*\[key\].*no task or answer is lost"):
        train()
    assert train().waiting_for["person"].tasks == len(server.tasks) == 6 and len(server.projects) == 1
    answer(server.tasks, "B")
    assert not train().waiting_for and [label["preference"] for label in labels_of(tmp_path)] == [1] * 6


def test_a_changed_annotation_replaces_the_label(server, train, tmp_path):
    train()
    answer(server.tasks, "B")
    train()
    answer(server.tasks[:1], "A")
    assert train().learner.model.labels.y.tolist() == [0, 1, 1, 1, 1, 1]


def test_released_tasks_leave_the_project(server, train, cli, tmp_path):
    train()
    answer(server.tasks[:2], "A")
    train()
    cli("release", tmp_path, "person")
    train(cost_budget=2)
    assert len(server.tasks) == len(labels_of(tmp_path)) == 2


def test_a_wrong_key_is_named_and_not_waited_out(server, train):
    server.fault = "GET", 401
    with pytest.raises(TeacherError, match="LABEL_STUDIO_API_KEY") as error:
        train(wait=True)
    assert KEY not in str(error.value)


def test_a_renamed_project_a_skip_and_a_deleted_annotation(server, train, tmp_path):
    train()
    answer(server.tasks[:5], "B")
    answer(server.tasks[5:], None)
    server.projects[0]["title"] = "Another name"
    assert train().waiting_for["person"].tasks == 1 and (len(server.projects), len(server.tasks)) == (1, 7)
    server.tasks[0]["annotations"] = []
    assert train().waiting_for["person"].tasks == 2 and len(labels_of(tmp_path)) == 4
    answer([server.tasks[0], server.tasks[6]], "A")
    del server.tasks[1]  # tidying up takes no label back
    assert not train().waiting_for and [label["preference"] for label in labels_of(tmp_path)] == [0, 1, 1, 1, 1, 0]
