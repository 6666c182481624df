"""What trainers really send, in every chat template that TRL ships."""

import json
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
import trl
from fastapi.testclient import TestClient

from dal_trl import PessimisticReward
from dal_trl.errors import InputError
from dal_trl.serving.app import make_app
from dal_trl.serving.batcher import Limits
from dal_trl.serving.markup import KNOWN_MARKUPS, Markup
from dal_trl.serving.rollouts import recovered
from tests import tiny

TEMPLATES = sorted(Path(trl.__file__).parent.glob("chat_templates/*.jinja"))
TURNS = [
    {"role": role, "content": text}
    for role, text in zip(["user", "assistant", "user"], ["Hi.", "Yes?", "A fruit?"], strict=True)
]
REPLY = [{"role": "assistant", "content": "A pear."}]
PROMPT = "<|im_start|>user\nWhich cafe\u0301 is near the old oak?<|im_end|>\n<|im_start|>assistant\n"


@pytest.mark.parametrize("template", TEMPLATES, ids=lambda path: path.stem)
def test_turns_are_recovered_or_the_user_is_told_what_to_pass(template):
    policy = tiny.tokenizer()
    policy.chat_template = template.read_text()
    own = Markup.of(policy)
    for turns in (TURNS[2:], TURNS, [{"role": "system", "content": "Be brief."}, *TURNS]):
        prompt = ""
        for form in (lambda text: text, lambda text: [{"type": "text", "text": text}]):
            with suppress(Exception):
                given = [turn | {"content": form(turn["content"])} for turn in turns]
                prompt = (
                    prompt
                    if "A fruit?" in prompt
                    else policy.apply_chat_template(given, tokenize=False, add_generation_prompt=True)
                )
        if "A fruit?" not in prompt:
            assert turns[0]["role"] == "system"
            continue
        for markups in ([own, *KNOWN_MARKUPS], KNOWN_MARKUPS):
            try:
                found, response = recovered(f"<unk>{prompt}A pear.<eos><pad>", prompt, markups)
            except InputError as error:
                assert "--policy" in str(error) and markups is KNOWN_MARKUPS
                continue
            # A template may add a system turn of its own, or fold one into a user's.
            spoken, wanted = ([turn for turn in some if turn["role"] != "system"] for some in (found, turns))
            assert [turn | {"content": turn["content"].split("Be brief.")[-1].strip()} for turn in spoken] == wanted
            assert response[0]["content"].removeprefix("<think>\n") == "A pear."


@pytest.mark.parametrize(
    "seen",
    [unicodedata.normalize("NFC", PROMPT), PROMPT[30:], "\ufffd" + PROMPT[-14:], PROMPT.replace("e\u0301", "<unk>")],
)
def test_a_query_that_differs_from_its_prompt(seen):
    turns, response = recovered(f"{seen}A pear.<|im_end|><unk><unk>", PROMPT, KNOWN_MARKUPS)
    assert response == REPLY and turns == [{"role": "user", "content": "Which cafe\u0301 is near the old oak?"}]


def test_of_gpt_osss_channels_the_final_one_is_scored():
    policy = tiny.tokenizer()
    policy.chat_template = next(path for path in TEMPLATES if path.stem == "gptoss").read_text()
    prompt = policy.apply_chat_template(TURNS, tokenize=False, add_generation_prompt=True)
    said = "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant<|channel|>final<|message|>A pear.<|return|>"
    assert recovered(prompt + said, prompt, [Markup.of(policy)]) == (TURNS, REPLY)


def test_rollouts_wait_are_cut_and_are_counted(middle_run, caplog):
    app = make_app(PessimisticReward.from_pretrained(middle_run), Limits(max_queue=2, max_batch=2, max_length=30))
    bodies = [{"query": [f"{PROMPT}{'kind ' * n}\ud83d"], "prompts": [PROMPT]} for n in (*range(10), 90)]
    with TestClient(app) as client, ThreadPoolExecutor(11) as threads:
        found = list(threads.map(lambda body: client.post("/get_reward", content=json.dumps(body)).json(), bodies))
        assert all(0 < one["scores"][0] < 1 for one in found)
        long = {"prompts": ["what"], "completions": ["so " * 90]}
        assert [client.post("/rewards", json=long | {"rollout": flag}).status_code for flag in (False, True)] == [
            422,
            200,
        ]
        assert list(client.get("/health").json()["cut_or_guessed"].values()) == [2] and "over 30 tokens" in caplog.text
