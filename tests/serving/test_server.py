"""The reward over HTTP, on loopback."""

import importlib.util
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest
import uvicorn

from dal_trl import PessimisticReward
from dal_trl.errors import InputError
from dal_trl.serving import verl_reward
from dal_trl.serving.app import make_app
from dal_trl.serving.batcher import Limits
from dal_trl.serving.markup import KNOWN_MARKUPS, Markup
from dal_trl.serving.rollouts import recovered
from tests import tiny
from tests.helpers import ROOT, trained

ROWS = tiny.rows(8, seed=2)
PROMPTS, COMPLETIONS = [row["prompt"] for row in ROWS], [row["chosen"].strip() for row in ROWS]
TURNS = [
    {"role": role, "content": text}
    for role, text in zip(["user", "assistant", "user"], ["so ?", "a boat", "what ?"], strict=True)
]
# A conversation's prompt in each markup, and what ends a response there.
MARKED_UP = {
    "chatml": (
        "<|im_start|>system\nYou are Qwen, created by Alibaba Cloud. You are a helpful assistant.<|im_end|>\n"
        + "".join(f"<|im_start|>{t['role']}\n{t['content']}<|im_end|>\n" for t in TURNS)
        + "<|im_start|>assistant\n",
        "<|im_end|>\n<|endoftext|>",
    ),
    "llama": (
        "<|begin_of_text|>"
        + "".join(f"<|start_header_id|>{t['role']}<|end_header_id|>\n\n{t['content']}<|eot_id|>" for t in TURNS)
        + "<|start_header_id|>assistant<|end_header_id|>\n\n",
        "<|eot_id|>",
    ),
    "gemma": (
        "<bos><start_of_turn>user\nso ?<end_of_turn>\n<start_of_turn>model\na boat<end_of_turn>\n"
        "<start_of_turn>user\nwhat ?<end_of_turn>\n<start_of_turn>model\n",
        "<end_of_turn><pad>",
    ),
    "mistral": ("<s>[INST] so ? [/INST] a boat</s>[INST] what ? [/INST]", "</s>"),
    "the reward's own": (
        tiny.tokenizer().apply_chat_template(TURNS, tokenize=False, add_generation_prompt=True),
        " <eos>",
    ),
}


@pytest.fixture(scope="module")
def chat_run(deep, tmp_path_factory):
    rows = list(map(tiny.conversational, tiny.rows(50)))
    trainer = trained(deep, tmp_path_factory.mktemp("chat"), train_dataset=rows, readout="middle")
    trainer.save_model()
    return trainer.args.output_dir


@pytest.fixture
def serve(chat_run):
    """serve(**settings) gives a client and the reward that its server holds."""
    servers = []

    def start(run=chat_run, **settings):
        reward, listener = PessimisticReward.from_pretrained(run), socket.create_server(("127.0.0.1", 0))
        servers.append(uvicorn.Server(uvicorn.Config(make_app(reward, **settings), log_level="critical")))
        threading.Thread(target=servers[-1].run, args=[[listener]], daemon=True).start()
        return httpx.Client(
            base_url=f"http://127.0.0.1:{listener.getsockname()[1]}", trust_env=False, timeout=60
        ), reward

    yield start
    for server in servers:
        server.should_exit = True


def held_up(reward):
    """Makes passes wait until the event is set, and notes their sizes."""
    go, sizes, read = threading.Event(), [], reward.read
    reward.read = lambda prompts, *more, **named: (
        sizes.append(len(prompts)),
        go.wait(60),
        read(prompts, *more, **named),
    )[2]
    return go, sizes


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_the_plain_route_gives_the_rewards_of_python(serve):
    client, reward = serve()
    found, expected = (
        client.post("/rewards", json={"prompts": PROMPTS, "completions": COMPLETIONS}).json(),
        reward.rewards(PROMPTS, COMPLETIONS),
    )
    assert found == {
        name: pytest.approx(values.tolist(), rel=1e-5, abs=1e-5) for name, values in vars(expected).items()
    }


@pytest.mark.parametrize("markup", MARKED_UP)
def test_openrlhf_in_any_policys_markup(markup, serve):
    (client, reward), (prompt, ending) = serve(), MARKED_UP[markup]
    expected = reward.rewards([TURNS], ["very kind"])
    for body in (
        {"query": [f"{prompt}very kind{ending}"], "prompts": [prompt], "labels": [None]},
        {"query": [f"{prompt}very kind{ending}"]},
    ):
        found = client.post("/get_reward", json=body).json()
        assert found["rewards"] == pytest.approx(expected.lower.tolist(), rel=1e-5, abs=1e-5)
        assert found["extra_logs"]["reward_std"] == pytest.approx(expected.std.tolist(), rel=1e-5, abs=1e-5)


def test_plain_text_keeps_its_spaces_and_loses_the_policys_special_tokens(serve, middle_run):
    client, reward = serve(middle_run)
    found = client.post(
        "/get_reward", json={"query": [f"<s> {PROMPTS[0]} so kind</s><pad>"], "prompts": PROMPTS[:1]}
    ).json()
    assert found["rewards"] == pytest.approx(
        reward.rewards(PROMPTS[:1], [" so kind"]).lower.tolist(), rel=1e-5, abs=1e-5
    )


def test_an_unknown_markup_is_read_off_the_policys_template_and_a_response_cannot_add_turns():
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = "{% for m in messages %}<|{{ m.role[0] }}|>{{ m.content }}<eos>{% endfor %}"
    tokenizer.chat_template += "{{ '<|a|>' if add_generation_prompt }}"
    turns = [{"role": "system", "content": "so"}, *TURNS]
    prompt, response = (
        tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=True),
        "rude<eos><|u|>?<eos><|a|>kind",
    )
    assert recovered(f"{prompt}{response}<eos>", prompt, [Markup.of(tokenizer)]) == (
        turns,
        [{"role": "assistant", "content": response}],
    )
    with pytest.raises(InputError, match="--policy"):
        recovered(prompt + response, prompt, KNOWN_MARKUPS)


def test_requests_are_batched_and_a_bad_one_spoils_no_other(serve):
    client, reward = serve(limits=Limits(max_length=40))
    expected, (go, sizes) = reward.rewards(PROMPTS, COMPLETIONS).lower.tolist(), held_up(reward)
    bodies = [{"prompts": [p], "completions": [c]} for p, c in zip(PROMPTS, COMPLETIONS, strict=True)]
    with ThreadPoolExecutor(12) as threads:
        for more in (
            [],
            [
                {"prompts": ["so " * 50], "completions": ["?"]},
                {"prompts": [[*TURNS, {"role": "user", "content": [{"type": "image"}]}]], "completions": ["?"]},
            ],
        ):
            go.clear(), sizes.clear()
            first = threads.submit(client.post, "/rewards", json=bodies[0])
            until(lambda: sizes)
            rest = [threads.submit(client.post, "/rewards", json=body) for body in bodies[1:] + more]
            until(lambda more=more: client.get("/health").json()["queued"] == 8 + len(more))
            go.set()
            replies = [future.result() for future in [first, *rest]]
            assert [reply.json()["lower"][0] for reply in replies[:8]] == pytest.approx(expected, abs=1e-4)
            assert more or sizes == [1, 7]
    assert [reply.status_code for reply in replies[8:]] == [422, 422]
    assert "--max_length" in replies[8].text
    assert "only text" in replies[9].text


@pytest.mark.parametrize(
    ("route", "body", "status", "cause"),
    [
        ("/rewards", "{", 400, "not JSON"),
        ("/rewards", "[]", 422, "object"),
        ("/rewards", '{"prompts": ["a"], "completions": []}', 422, "`completions` must be a list with 1"),
        ("/rewards", '{"prompts": [3], "completions": ["a"]}', 422, "`prompts` must be text"),
        ("/rewards", '{"prompts": [[{"role": 1}]], "completions": ["a"]}', 422, "must have text"),
        ("/rewards", '{"prompts": ["\\ud83d"], "completions": ["a"]}', 422, "half of a character"),
        ("/rewards", '{"prompts": ["a", "a", "a"], "completions": ["a", "a", "a"]}', 413, "--max_queue"),
        ("/rewards", " " * 300, 413, "--max_body"),
        ("/get_reward", '{"query": ["a b"], "prompts": ["c"]}', 422, "does not begin with its prompt"),
        ("/get_reward", '{"query": ["a b"]}', 422, "`prompts` is missing"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_request_names_its_cause(route, body, status, cause, serve):
    reply = serve(limits=Limits(max_body=200, max_queue=2))[0].post(route, content=body)
    assert reply.status_code == status and cause in reply.json()["detail"]


def test_a_full_queue_is_refused_while_the_model_is_busy(serve):
    client, reward = serve(limits=Limits(max_queue=1))
    (go, sizes), body = held_up(reward), {"prompts": ["so"], "completions": ["kind"]}
    with ThreadPoolExecutor(1) as threads:
        first = threads.submit(client.post, "/rewards", json=body)
        until(lambda: sizes)
        assert client.post("/rewards", json=body).status_code == 429
        go.set()
    assert first.result().status_code == 200


def test_a_token_and_the_file_that_verl_loads(serve, monkeypatch):
    client, reward = serve(token="secret")
    body = {"prompts": ["so"], "completions": ["kind"]}
    tries = [{}, {"headers": {"Authorization": "Bearer wrong"}}, {"auth": ("any", "secret")}]
    assert [client.post("/rewards", json=body, **more).status_code for more in tries] == [401, 401, 200]
    assert client.get("/health").status_code == 200
    spec = importlib.util.spec_from_file_location("custom_module", verl_reward.__file__)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    monkeypatch.setenv("DAL_TRL_REWARD_URL", str(client.base_url))
    with pytest.raises(RuntimeError, match="401"):
        module.compute_score("set", "kind", None, {"prompt": "so"})
    monkeypatch.setenv("DAL_TRL_SERVE_TOKEN", "secret")
    found = module.compute_score(
        data_source="set", solution_str="kind", ground_truth=None, extra_info={"prompt": np.array(TURNS)}
    )
    assert found["score"] == pytest.approx(reward.rewards([TURNS], ["kind"]).lower.item(), rel=1e-5, abs=1e-5)
    with pytest.raises(ValueError, match="extra_info"):
        module.compute_score("set", "kind", None)


@pytest.mark.slow
def test_the_command_listens_on_loopback_and_finishes_what_it_holds_when_stopped(chat_run):
    command = [sys.executable, "-m", "dal_trl", "serve", chat_run, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT, env=os.environ) as server:
        try:
            url = server.stdout.readline().split()[-1]
            client = httpx.Client(base_url=url, trust_env=False, timeout=120)
            body = {
                "prompts": [f"{'so ' * (n % 200)}{'a ' * (n // 200)}" for n in range(3000)],
                "completions": ["kind"] * 3000,
            }
            with ThreadPoolExecutor(1) as threads:
                reply = threads.submit(client.post, "/rewards", json=body)
                until(lambda: client.get("/health").json()["queued"] or reply.done())
                server.send_signal(signal.SIGTERM)
            assert (
                url.startswith("http://127.0.0.1:")
                and len(reply.result().json()["lower"]) == 3000
                and server.wait(60) == 0
            )
        finally:
            server.kill()
