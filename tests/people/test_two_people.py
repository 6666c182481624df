"""A page's run from end to end, over HTTP: people who are away, who finish, or who rate groups. All are simulated."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from dal_trl import PagePerson
from dal_trl.people.page import presence, task_queue
from tests import tiny
from tests.helpers import labels_of, trained, write_jsonl
from tests.online.test_active_reward import active, batch, goodness, step
from tests.people.page_client import client_for, tasks_of


@pytest.fixture
def meanwhile():
    with ThreadPoolExecutor() as threads:
        yield threads.submit


def rightly(task):
    return {"task": task["id"], "answer": "ab"[task["b"][0]["text"].split()[-1] in tiny.GOOD]}


def ratings_of(task):
    return [3 + max(min(goodness(task[side][0]["text"]), 2), -2) for side in task["sides"]]


def view_with(client, key):
    deadline = time.monotonic() + 60
    while not (view := client.get("view").json())[key]:
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return view


@pytest.mark.slow
def test_the_tasks_of_someone_who_is_away_are_passed_on_and_a_late_answer_is_kept(
    base, tmp_path, meanwhile, monkeypatch
):
    monkeypatch.setattr(presence, "IDLE_WHEN_OPEN", 1.5)

    def label():
        ann, bo = (client_for(tmp_path, name) for name in ("ann", "bo"))
        stale = view_with(bo, "task")["task"]
        waits = set()
        while not (view := ann.get("view").json())["finished"]:
            if view["task"] and view["most_left"] == 1:
                assert bo.post("answer", json=rightly(stale)).json()["note"] == ""
            if view["task"]:
                ann.post("answer", json=rightly(view["task"]))
            else:
                waits.add(view["waiting"])
                time.sleep(0.02)
        return waits

    people = meanwhile(label)
    summary = trained(base, tmp_path, teachers=[PagePerson("ann"), PagePerson("bo")], label_budget=40).summary
    assert any("waiting for the answers of bo" in words for words in people.result())
    assert [summary["teachers"][name]["labels"] for name in ("ann", "bo")] == [40, 1]


def test_finish_now_finishes_whatever_the_other_person_presses(base, tmp_path, meanwhile):
    def label():
        ann, bo = (client_for(tmp_path, name) for name in ("ann", "bo"))
        first = view_with(bo, "task")["task"]
        second = bo.post("answer", json=rightly(first)).json()["task"]
        ann.post("finish", json={})
        return bo.post("undo", json={"task": first["id"]}).status_code, bo.post("answer", json=rightly(second)).json()

    people = meanwhile(label)
    summary = trained(base, tmp_path, teachers=[PagePerson("ann"), PagePerson("bo")]).summary
    refused, view = people.result()
    assert (refused, view["task"], view["undo"]) == (409, None, None)
    assert summary["status"] == "finished"
    assert summary["labels"] == len(labels_of(tmp_path)) == (1 if view["note"] else 2)


@pytest.mark.slow
def test_the_last_answer_can_be_undone(base, tmp_path, meanwhile, monkeypatch):
    monkeypatch.setattr(task_queue, "LAST_UNDO_SECONDS", 2.0)

    def label():
        client = client_for(tmp_path, "me")
        for _ in range(3):
            last = view_with(client, "task")["task"]
            client.post("answer", json={"task": last["id"], "answer": "a"})
        while "You can undo it" not in client.get("view").json()["waiting"]:
            time.sleep(0.02)
        client.post("undo", json={"task": last["id"]})
        client.post("answer", json={"task": last["id"], "answer": "b"})
        view_with(client, "finished")

    person = meanwhile(label)
    summary = trained(base, tmp_path, teachers="me", label_budget=3).summary
    person.result()
    assert [label["preference"] for label in labels_of(tmp_path)] == [0, 0, 1]
    assert summary["labels"] == 3


@pytest.mark.slow
def test_under_a_promise_the_bar_moves_and_says_about_how_many_are_left(tmp_path, cli, meanwhile):
    def label():
        client = client_for(tmp_path / "run", "me")
        return [client.post("answer", json=rightly(task)).json() for task in tasks_of(client)]

    person = meanwhile(label)
    pool = write_jsonl(tmp_path / "pool.jsonl", tiny.rows(300))
    assert cli("label-pool", pool, "--teachers", "me", "--max_error", 0.1, "--output_dir", tmp_path / "run")[0] == 0
    views = person.result()
    late = views[3 * len(views) // 4]
    assert late["is_estimate"]
    assert views[0]["progress"] < 0.1 < 0.4 < late["progress"] < 1
    assert 0 < late["most_left"] < len(views)


def test_a_person_rates_a_pools_groups_and_can_undo_one(tmp_path, cli, meanwhile):
    def label():
        client = client_for(tmp_path / "run", "me")
        first = view_with(client, "task")["task"]
        assert client.post("answer", json={"task": first["id"], "answer": [1, 2]}).status_code == 409
        client.post("answer", json={"task": first["id"], "answer": [6 - one for one in ratings_of(first)]})
        time.sleep(0.6)  # the run learns from the wrong ratings first
        client.post("undo", json={"task": first["id"]})
        return [client.post("answer", json={"task": one["id"], "answer": ratings_of(one)}) for one in tasks_of(client)]

    responses = [" kind clear", " kind", " the", " rude"]
    rows = [{"prompt": f"Question {number}", "responses": responses} for number in range(8)]
    (tmp_path / "teachers.yaml").write_text("- {name: me, kind: page, group_size: 4}")
    flags = ["--teachers", tmp_path / "teachers.yaml", "--label_budget", 6, "--output_dir", tmp_path / "run"]
    person = meanwhile(label)
    code, out, err = cli("label-pool", write_jsonl(tmp_path / "pool.jsonl", rows), *flags)
    assert code == 0, err
    assert person.result()[-1].json()["answered"] == 6
    labels = labels_of(tmp_path / "run")
    assert len(labels) == json.loads(out)["labels"] == 6 * 6
    assert all(one["preference"] == (goodness(one["response_b"]) > goodness(one["response_a"])) for one in labels)


def test_a_persons_ratings_of_a_policys_groups_are_their_rewards(deep, tmp_path, meanwhile):
    def label():
        client = client_for(tmp_path, "me")
        for _ in range(3):
            task = view_with(client, "task")["task"]
            client.post("answer", json={"task": task["id"], "answer": ratings_of(task)})

    person = meanwhile(label)
    reward = active(deep, tmp_path, [PagePerson("me", group_size=6)], ask_share=1, answer_timeout=3)
    assert step(reward, 0) == pytest.approx([3 + max(min(goodness(one), 2), -2) for one in batch(0)[1]])
    person.result()
    step(reward, 1)  # nobody answers, and the step goes on
    assert reward.figures["labels"] == 3
    reward.close()
