"""Teachers see a row's context, or the file is refused by name. Rows are invented."""

import pytest

from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.records import shown_texts
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.errors import InputError
from tests.helpers import write_jsonl

RANKED = {"prompt": "Why?", "chosen": "Rivers.", "rejected": "Whales."}
RENAMED = {"question": "Why?", "good": "Rivers.", "bad": "Whales."}
COLUMNS = {"prompt": "question", "chosen": "good", "rejected": "bad"}
HELLO = [{"role": "user", "content": "CONTEXT"}, {"role": "assistant", "content": "Hello."}]


@pytest.mark.parametrize(
    ("row", "columns"),
    [
        (RENAMED | {"system": "CONTEXT"}, COLUMNS),
        (RENAMED | {"persona": "CONTEXT"}, COLUMNS | {"system": "persona"}),
        (RENAMED | {"history": [["CONTEXT", "Hello."]]}, COLUMNS),
        (RANKED | {"history": HELLO}, {}),
        (RANKED | {"System Prompt": "CONTEXT"}, {}),
        (RANKED | {"system": "CONTEXT", "score_chosen": 9}, {}),
        ({"system": "CONTEXT", "prompt": "Why?", "response_1": "Rivers.", "response_2": "Whales."}, {}),
    ],
)
def test_a_system_turn_and_earlier_turns_are_shown(row, columns):
    (record,) = read_pairs([row], ReadOptions(columns)).records
    assert "CONTEXT" in shown_texts(record.pair)[0]


def test_with_no_shapes_the_dropped_context_is_named(caplog):
    read_pairs([RANKED | {"system": "Be brief."}], ReadOptions(shape="none"))
    assert "not shown the `system`" in caplog.text


def test_an_unread_column_of_text_without_spaces_is_named(caplog):
    read_pairs([RANKED | {"背景": "你是一位耐心的园丁"}])
    assert "'背景' holds text" in caplog.text


@pytest.mark.parametrize(
    ("more", "name"),
    [
        ({"images": ["doors/1.png"]}, "'images'"),
        ({"Image URL": "doors/1.png"}, "'Image URL'"),
        ({"videos": ["doors/1.mp4"]}, "'videos'"),
        ({"prompt": [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "x"}}]}]}, "'image_url'"),
        ({"prompt": [{"role": "user", "content": "Why?", "images": ["x"]}]}, "'images'"),
    ],
)
def test_pictures_are_refused_by_name_and_inspect_says_so_too(more, name, cli, tmp_path):
    with pytest.raises(InputError, match=name):
        read_pairs([RANKED | more])
    assert name in cli("inspect", write_jsonl(tmp_path / "pool.jsonl", [RANKED | more]))[2]


@pytest.mark.parametrize("blank", [None, [], "", "[]"])
def test_an_empty_column_of_pictures_is_no_obstacle(blank):
    assert len(read_pairs([RANKED | {"images": blank}]).records) == 1


def test_two_texts_need_no_prompt(caplog):
    assert len(read_pairs([{"response_a": "The rain.", "response_b": "A moon."}]).records) == 1
    assert "no prompt" in caplog.text


def test_inspect_names_what_a_job_would_refuse(cli, tmp_path, caplog):
    def inspect(*rows):
        return cli("inspect", write_jsonl(tmp_path / "pool.jsonl", rows))

    assert "--columns" in inspect({"question": "Why?", "response_a": "Rivers.", "response_b": "Whales."})[2]
    assert inspect({"id": 1, "votes": {"ann": "a"}})[0] == 0
    assert "Only `dal-trl teachers` can use this file" in caplog.text
    inspect(RANKED, RANKED | {"prompt": HELLO[:1]})
    assert "needs all pairs in one form" in caplog.text
