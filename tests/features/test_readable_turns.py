"""Whatever a template would drop or reject reaches the reward as text."""

import copy
from pathlib import Path

import pytest
import trl

from dal_trl.features.encoding import TextEncoder
from dal_trl.models.loading import load_classifier
from dal_trl.models.readout import ReadoutChoice
from tests import tiny

TEMPLATES = sorted(Path(trl.__path__[0], "chat_templates").glob("*.jinja"))
USER = {"role": "user", "content": "Add two and three."}


def call(name="add", arguments=None):
    function = {"name": name, "arguments": {"to": 2} if arguments is None else arguments}
    return {"role": "assistant", "content": "", "tool_calls": [{"type": "function", "function": function}]}


def result(text="five"):
    return {"role": "tool", "name": "add", "content": text}


def said(text="Done.", **more):
    return {"role": "assistant", "content": text, **more}


def conversations(word):
    """Each has the word in another of its parts."""
    return {
        "a tool's name": ([USER], [call(word), result(), said()]),
        "an argument": ([USER], [call(arguments={"to": word}), result(), said()]),
        "a number": ([USER], [call(arguments={"to": len(word)}), result(), said()]),
        "arguments as JSON": ([USER], [call(arguments=f'{{"to": "{word}"}}'), result(), said()]),
        "a tool's answer": ([USER], [call(), result(word), said()]),
        "a second answer": ([USER], [call(), result(), result(word), said()]),
        "text beside a call": ([USER], [call() | {"content": word}, result(), said()]),
        "a call that is cut off": ([USER], [call(word)]),
        "a tool's answer at the end": ([USER], [call(), result(word)]),
        "a thought": ([USER], [said(reasoning_content=word)]),
        "a thought under another key": ([USER], [said(thinking=word)]),
        "a thought before a call": ([USER], [call() | {"reasoning_content": word}, result(), said()]),
        "a thought that is cut off": ([USER], [{"role": "assistant", "reasoning_content": word}]),
        "a thought in the text": ([USER], [said(f"<think>{word}</think>Done.")]),
        "an environment's turn": ([USER], [said("Go."), {"role": "user", "content": word}, said()]),
        "a tool's answer in the prompt": ([USER, call(), result(word)], [said()]),
        "two user turns": ([{"role": "user", "content": word}, USER], [said()]),
        "a system turn": ([{"role": "system", "content": word}, USER], [said()]),
    }


@pytest.fixture(scope="module")
def model(deep):
    return load_classifier(deep, readout=ReadoutChoice("middle"))[0]


@pytest.fixture(scope="module")
def tokenizer():
    return tiny.byte_tokenizer()


@pytest.mark.parametrize("template", TEMPLATES, ids=lambda path: path.stem)
def test_every_part_is_read_and_a_plain_chat_is_as_the_template_has_it(template, model, tokenizer):
    tokenizer = copy.copy(tokenizer)
    tokenizer.chat_template = template.read_text(encoding="utf-8")
    encoder = TextEncoder(model, tokenizer, conversational=True)
    for (part, one), other in zip(conversations("oak").items(), conversations("willow").values(), strict=True):
        first, second = encoder.encode([(*one, {}), (*other, {})])
        is_in_the_prompt = one[0] != other[0]
        read = [text.ids[0 if is_in_the_prompt else text.start :].tolist() for text in (first, second)]
        assert read[0] != read[1], part

    (plain,) = encoder.encode([([USER], [said()], {})])
    turns = [USER, said()]
    if template.stem.startswith(("idefics", "llava", "smolvlm")):
        turns = [turn | {"content": [{"type": "text", "text": turn["content"]}]} for turn in turns]
    assert tokenizer.decode(plain.ids) == tokenizer.apply_chat_template(turns, tokenize=False)
