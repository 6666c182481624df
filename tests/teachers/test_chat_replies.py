"""Replies that are a pass, and the guard against prompts that a server cut in silence."""

import json

import pytest

from dal_trl.teachers.chat_replies import Kind, outcome_of

CODE = "".join(f"{' ' * 24}if value_{n} is not None:\n{' ' * 28}return other(value)\n{'-' * 70}\n" for n in range(40))


@pytest.mark.parametrize(
    "body",
    [
        {"choices": [{"finish_reason": "content_filter: PROHIBITED_CONTENT"}]},
        {"promptFeedback": {"blockReason": "SAFETY"}},
    ],
)
def test_a_blocked_pair_is_a_pass(body):
    assert outcome_of(200, json.dumps(body), "?").kind is Kind.PASS


@pytest.mark.parametrize(
    ("question", "whole", "cut"),
    [
        ("今天的天气很好，我们去公园散步。" * 400, 4100, 2048),
        ("วันนี้อากาศดีมาก" * 900, 5000, 2048),
        (CODE, 1022, 256),
        ("one more word " * 1400, 4200, 4096),
    ],
    ids=["Chinese", "Thai", "code", "English"],
)
def test_a_cut_prompt_is_told_from_a_whole_one_in_any_script(question, whole, cut):
    replies = (
        {"choices": [{"message": {"content": "A"}}], "usage": {"prompt_tokens": count}} for count in (whole, cut)
    )
    assert [outcome_of(200, json.dumps(reply), question).kind for reply in replies] == [Kind.VERDICT, Kind.PASS]
