"""A server that learns, and `RemoteReward` as its client. Every teacher here is simulated."""

import pickle
import socket
import threading
from contextlib import contextmanager

import pytest
import uvicorn
from datasets import Dataset
from fastapi.testclient import TestClient
from trl import GRPOConfig, GRPOTrainer

from dal_trl import PessimisticReward, RemoteReward
from dal_trl.cli.rewards import reward_parser
from dal_trl.cli.serve_teachers import Learning, add_teacher_flags
from dal_trl.errors import DalError
from dal_trl.policy import remote
from dal_trl.serving.app import make_app
from dal_trl.serving.batcher import Limits
from recipes.benchmarks.common import free_port
from tests.online.test_active_reward import PROMPTS, SMALL, batch, goodness


def judge(completions, **_):
    return list(map(goodness, completions))


def rule(pairs):
    return ["a" if goodness(pair.response_a) < goodness(pair.response_b) else "b" for pair in pairs]


@pytest.fixture
def learning(middle_run, tmp_path):
    started = []

    def start(kind, function, *flags):
        (tmp_path / "t.yaml").write_text(f"t: {{kind: {kind}, function: '{__name__}:{function}', trusted: true}}")
        parser = reward_parser("serve")
        add_teacher_flags(parser)
        words = [middle_run, "--teachers", tmp_path / "t.yaml", "--output_dir", tmp_path / "rm", *flags]
        started.append(Learning(parser.read(list(map(str, words)))))
        started[-1].reward.args.wait = True
        return started[-1]

    yield start
    started[-1].reward.close()


@contextmanager
def serving(app, port):
    server = uvicorn.Server(uvicorn.Config(app, log_level="error"))
    thread = threading.Thread(target=server.run, args=([socket.create_server(("127.0.0.1", port))],))
    thread.start()
    try:
        yield f"http://127.0.0.1:{port}"
    finally:
        server.should_exit = True
        thread.join()


def test_whole_groups_get_their_teachers_scores_and_evaluation_buys_nothing(learning):
    learn = learning("reward_func", "judge", "--ask_share", 1)
    prompts, completions = batch(0)
    body = {"prompts": prompts, "completions": completions, "rollout": True}
    by_the_head = learn.reward.frozen.rewards(prompts, completions).lower.tolist()
    with TestClient(make_app(learn.reward.frozen, learn=learn)) as client:
        evaluated = client.post("/rewards", json=body | {"evaluation": True}).json()
        client.post("/get_reward?evaluation=1", json={"query": [prompts[0] + completions[0]], "prompts": prompts[:1]})
        assert not learn.figures
        trained = client.post("/rewards", json=body).json()
    assert evaluated["lower"] == pytest.approx(by_the_head, abs=1e-4)
    assert trained["lower"] == pytest.approx(judge(completions))
    assert trained["figures"]["judged_groups"] == 3


def test_a_group_that_comes_a_sample_at_a_time_is_scored_by_one_head(learning):
    learn = learning("function", "rule", "--label_budget", 60, "--rollouts", 100)
    with TestClient(make_app(learn.reward.frozen, Limits(group_size=2), learn=learn)) as client:

        def score(prompt, completion):
            return client.post("/get_reward", json={"query": [prompt + completion], "prompts": [prompt]}).json()

        first = score("what is it ?", " kind")
        for number in range(6):
            prompts, completions = batch(number)
            client.post("/rewards", json={"prompts": prompts, "completions": completions, "rollout": True})
        second = score("what is it ?", " kind")
        of_the_next_group = score("what is it ?", " kind")
    assert first == second
    assert of_the_next_group["rewards"] != pytest.approx(first["rewards"], abs=1e-3)


def test_grpo_trains_on_a_remote_reward_that_learns(learning, base, tmp_path):
    learn = learning("reward_func", "judge", "--ask_share", 0.5)
    with serving(make_app(learn.reward.frozen, learn=learn), free_port()) as url:
        reward = pickle.loads(pickle.dumps(RemoteReward(url)))
        rows = Dataset.from_dict({"prompt": PROMPTS})
        trainer = GRPOTrainer(base, reward, GRPOConfig(str(tmp_path), max_steps=4, save_strategy="no", **SMALL), rows)
        trainer.train()
        log = trainer.state.log_history[-2]
        trainer.evaluate(rows)
    assert log["remote_reward/groups"] == learn.figures["groups"] == 8
    assert log["remote_reward/judged_groups"] == 4


def test_a_remote_reward_waits_for_a_restart_and_splits_a_large_batch(middle_run, monkeypatch):
    monkeypatch.setattr(remote, "BYTES_A_REQUEST", 100)
    frozen = PessimisticReward.from_pretrained(middle_run)
    port = free_port()
    with pytest.raises(DalError, match="has not answered"):
        RemoteReward(f"http://127.0.0.1:{port}", patience=0.1)(*batch(0))

    rewards = []
    reward = RemoteReward(f"http://127.0.0.1:{port}")
    caller = threading.Thread(target=lambda: rewards.extend(reward(*batch(0), environments=[threading.Lock()] * 18)))
    caller.start()
    caller.join(0.3)
    with serving(make_app(frozen, Limits(max_body=1000)), port):
        caller.join()
    assert rewards == pytest.approx(frozen.rewards(*batch(0)).lower.tolist(), abs=1e-4)
