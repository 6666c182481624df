"""A person at the labelling page, without a browser."""

import time

import httpx

from dal_trl.people.places import read_places


def client_for(run, name):
    deadline = time.monotonic() + 120
    while not (page := read_places(run).get("page")):
        assert time.monotonic() < deadline, "the run never opened its page"
        time.sleep(0.05)
    return httpx.Client(base_url=f"http://127.0.0.1:{page['port']}/{page['secrets'][name]}/")


def tasks_of(client):
    while not (view := client.get("view").json())["finished"]:
        if view["task"]:
            yield view["task"]
        else:
            time.sleep(0.05)
