"""The labelling page, over HTTP. `test_browser.py` drives it in Chromium."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from dal_trl import PagePerson, SimulatedTeacher
from dal_trl.data.records import Pair
from dal_trl.ledger.store import Ledger
from dal_trl.people.exchange import People
from dal_trl.people.page.server import PageServer
from tests import tiny
from tests.helpers import labels_of, trained
from tests.people.page_client import client_for, tasks_of

CALL = {"role": "assistant", "content": "", "tool_calls": [{"function": {"name": "add"}}]}


@pytest.fixture
def server(tmp_path):
    with Ledger(tmp_path, create=True) as ledger:
        ledger.set_setting("label_budget", 3)
        pairs = [Pair(str(n), [{"role": "user", "content": "<b>"}], "if x:\n    y", [CALL]) for n in range(4)]
        ledger.open_round((pair, name, 1.0) for pair, name in zip(pairs, ["ann", "ann", "bo"], strict=False))
        yield (found := PageServer(tmp_path, [PagePerson("ann"), PagePerson("bo")]))
        found.stop()


def test_an_answer_is_recorded_once_and_can_be_undone(server, tmp_path):
    ann = httpx.Client(base_url=server.links["ann"])
    task = ann.get("view").json()["task"]
    assert task["a"] == [{"role": "", "text": "if x:\n    y"}] and '"name": "add"' in task["b"][0]["text"]
    first, second = (ann.post("answer", json={"task": task["id"], "answer": word}).json() for word in "ba")
    assert [label["preference"] for label in labels_of(tmp_path)] == [1] and "settled already" in second["note"]
    assert first["task"]["id"] != task["id"] == ann.post("undo", json={"task": first["undo"]}).json()["task"]["id"]
    assert not labels_of(tmp_path)


def test_only_ones_own_link_from_its_own_site_gets_in(server, tmp_path):
    ann, bo = (server.links[name] for name in ("ann", "bo"))
    body = {"task": httpx.get(f"{ann}view").json()["task"]["id"], "answer": "a"}
    others = [{"Origin": "http://example.com"}, {"Host": "example.com"}, {"Sec-Fetch-Site": "cross-site"}]
    assert [httpx.post(f"{ann}answer", json=body, headers=one).status_code for one in others] == [403] * 3
    assert httpx.post(f"{bo}answer", json=body).status_code == 409 and httpx.get(f"{ann[:-3]}/view").status_code == 403
    assert httpx.post(f"{ann}answer", content=json.dumps(body)).status_code == 400 and not labels_of(tmp_path)
    assert (
        ann.startswith("http://127.0.0.1:")
        and "default-src 'none'" in httpx.get(ann).headers["content-security-policy"]
    )
    assert ann.split("/")[-2].encode() not in (tmp_path / "ledger.sqlite").read_bytes()


@pytest.mark.parametrize("judges", [[], [SimulatedTeacher("judge", cost=0.1)]], ids=["alone", "beside a judge"])
def test_a_run_goes_to_the_end_of_its_budget_through_a_pass_and_an_undo(judges, base, tmp_path):
    def label():
        client, given = client_for(tmp_path, "me"), {}
        for steps, task in enumerate(tasks_of(client), 1):
            answer = "pass" if steps == 2 else "ab"[(task["b"][0]["text"].split()[-1] in tiny.GOOD) != (steps == 4)]
            given[task["id"]] = answer
            client.post("answer", json={"task": task["id"], "answer": answer})
            if steps == 4:
                time.sleep(1)  # the run learns from the wrong answer first
                client.post("undo", json={"task": task["id"]})
        return given

    with ThreadPoolExecutor(1) as threads:
        labelling = threads.submit(label)
        trainer = trained(base, tmp_path, teachers=[PagePerson("me"), *judges], label_budget=None, cost_budget=15)
    own = [label for label in labels_of(tmp_path) if label["teacher"] == "me"]
    assert trainer.summary["status"] == "finished" and 14 < trainer.summary["spend"] <= 15 + 1e-9
    assert len(own) == len(labelling.result()) - 1 and trainer.summary["labels"] == len(labels_of(tmp_path))
    assert all(label["preference"] == (label["response_b"].split()[-1] in tiny.GOOD) for label in own)


def test_the_page_does_not_say_finished_while_a_last_undo_is_followed(base, tmp_path, monkeypatch):
    set_page, exchange, views = People.set_page, People.exchange, []

    def undo_first(people, takes_undo, is_finished):
        if not views:
            client = client_for(tmp_path, "me")
            views.append(client.post("undo", json={"task": client.get("view").json()["undo"]}).json())
        set_page(people, takes_undo, is_finished)

    def answer_all(people):
        client = client_for(tmp_path, "me")
        if len(views) == 1:
            views.append(client.get("view").json())
        else:
            while task := client.get("view").json()["task"]:
                client.post("answer", json={"task": task["id"], "answer": "b" if views else "a"})
        return exchange(people)

    monkeypatch.setattr(People, "set_page", undo_first)
    monkeypatch.setattr(People, "exchange", answer_all)
    trained(base, tmp_path, teachers=[PagePerson("me")], label_budget=3)
    assert views[1]["task"] and not views[1]["finished"]
    assert [label["preference"] for label in labels_of(tmp_path)] == [0, 0, 1]


def test_behind_a_proxy_it_names_the_fix_and_then_lets_that_address_alone_in(server, tmp_path):
    through = {"Host": "hub.example.test", "Origin": "https://hub.example.test", "Sec-Fetch-Site": "same-origin"}
    assert "DAL_TRL_PAGE_URL" in httpx.get(f"{server.links['ann']}view", headers=through).text
    server.stop()
    proxied = PageServer(tmp_path, [PagePerson("ann", public_url="https://hub.example.test/user/ann/proxy/{port}/")])
    link, own = proxied.links["ann"], f"http://127.0.0.1:{proxied.server_port}"
    assert link.startswith(f"https://hub.example.test/user/ann/proxy/{proxied.server_port}/")
    for path in (link.removeprefix("https://hub.example.test"), f"/{link.split('/')[-2]}/"):
        assert httpx.get(f"{own}{path}view", headers=through).json()["in_hand"] == 2
        for other in ({"Origin": "https://other.example.test"}, {"Host": "other.example.test"}):
            assert httpx.get(f"{own}{path}view", headers=through | other).status_code == 403
    proxied.stop()


def test_finish_now_ends_the_run_with_what_it_has(base, tmp_path):
    def label():
        client = client_for(tmp_path, "me")
        for number, task in enumerate(tasks_of(client)):
            if number == 0:
                assert client.post("finish", json={}).status_code == 409
            view = client.post("answer", json={"task": task["id"], "answer": "a"}).json()
            if number == 2:
                client.post("finish", json={})
                return view

    with ThreadPoolExecutor() as threads:
        person = threads.submit(label)
        summary = trained(base, tmp_path, teachers="me").summary
    assert (summary["status"], summary["labels"]) == ("finished", 3) and person.result()["most_left"] == 27
