"""The cleaned file is the user's file, with only the labels changed. Rows are invented, and the teacher simulated."""

import csv
import datetime
import decimal
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from trl import is_conversational

from dal_trl.data.formats.columns import ADDED_COLUMNS, ReadOptions
from dal_trl.data.formats.rows import read_rows
from dal_trl.data.formats.writing import write_rows
from dal_trl.data.pair_pool import as_pairs
from dal_trl.data.records import shown_texts
from dal_trl.data.shapes.pairs import read_pairs
from tests.data.test_shapes import ASK, LOSE, ROWS, SIDES, WIN, chat
from tests.helpers import json_lines, labels_of, write_jsonl

RANKED = {"prompt": ASK, "chosen": WIN, "rejected": LOSE}
SHAPES = ROWS | {
    "plain": RANKED,
    "implicit prompt": {"chosen": f"Human: {ASK}\nAssistant: {WIN}", "rejected": f"Human: {ASK}\nAssistant: {LOSE}"},
    "rated alike": RANKED | {"score_chosen": 5, "score_rejected": 5},
    "one teacher's ranking": RANKED | {"teacher": "ann"},
    "no label": SIDES,
    "no label, with a system turn": SIDES | {"system": "Be brief."},
    "a label in words": SIDES | {"winner": "Right"},
    "a label as a number": SIDES | {"preference": 1},
    "votes": SIDES | {"votes": {"ann": "b"}},
    "one vote a row": SIDES | {"teacher": "ann", "preference": "b"},
    "both forms": SIDES | RANKED,
    "n responses": {"prompt": ASK, "responses": [LOSE, WIN], "scores": [1, 2]},
    "RewardBench 2": {"prompt": ASK, "chosen": [WIN], "rejected": [LOSE], "num_correct": 1},
    "ms-swift": {"messages": chat(ASK, WIN), "rejected_response": LOSE},
    "ms-swift, two dialogues": {"messages": chat(ASK, WIN), "rejected_messages": chat(ASK, LOSE)},
    "WebGPT": {"question": {"full_text": ASK}, "answer_0": WIN, "answer_1": LOSE, "score_0": 0.5, "score_1": -0.5},
    "OpenAI": {
        "input": {"messages": chat(ASK)},
        "preferred_output": chat(WIN, roles=("assistant",)),
        "non_preferred_output": chat(LOSE, roles=("assistant",)),
    },
}
# What may differ in a row that is turned round.
LABEL_COLUMNS = {
    *("chosen", "rejected", "messages", "chosen_response", "rejected_response", "rejected_messages"),
    *("preferred_output", "non_preferred_output", "winner", "preference", "labels", "better_response_id"),
    *("preference_strength", "overall_preference", "winner_model_a", "winner_model_b", "score_0", "score_1"),
}
TEACHER = """
def ask(pairs):
    # It overrules the file on the odd rows.
    wanted = ["LOSER" if "odd" in str(pair.prompt) else "WINNER" for pair in pairs]
    return ["a" if word in str(pair.response_a) else "b" for word, pair in zip(wanted, pairs)]
"""


def numbered(row, count=4):
    rows = []
    for number in range(count):
        text = json.dumps(row).replace(ASK, f"{ASK} {number} {'odd' if number % 2 else 'even'}")
        own_id = {"comparison_id": f"c{number}"} if "comparison_id" in row else {}
        rows.append(json.loads(text) | own_id | {"note": f"第{number}条\u2028河"})
    return rows


@pytest.fixture
def clean(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("overruling.py").write_text(TEACHER)
    Path("t.yaml").write_text("expert: {kind: function, function: 'overruling.py:ask', trusted: true}")

    def run(file, output, *flags, folder="run"):
        terms = ["--teachers", "t.yaml", "--cost_budget", 50, "--output_dir", folder, "--output", output]
        code, out, error = cli("label-pool", file, *terms, "--write_report", "false", *flags)
        if code:
            return error
        return [dict(row.cells) for row in read_rows(output)]

    return run


def turned(clean, row, *flags):
    """The second row of a file of such rows, which the teacher overrules."""
    return clean(write_jsonl(Path("pool.jsonl"), numbered(row)), "out.jsonl", *flags)[1]


def winners(file, options=None):
    pairs = as_pairs(read_pairs(file, options).records)
    return ["WINNER" in shown_texts(record.pair)[1 + record.b_is_better] for record in pairs if record.is_decided]


@pytest.mark.parametrize("suffix", [".jsonl", ".csv", ".parquet"])
@pytest.mark.parametrize("shape", SHAPES)
def test_only_the_labels_change_and_they_are_read_back(shape, suffix, clean):
    write_rows(f"pool{suffix}", numbered(SHAPES[shape]))
    given = [dict(row.cells) for row in read_rows(f"pool{suffix}")]
    found = clean(f"pool{suffix}", f"out{suffix}")

    assert winners(f"out{suffix}") == [True, False, True, False]
    for before, after in zip(given, found, strict=True):
        changed = {name for name in before if after.get(f"{name}_before", after[name]) != before[name]}
        assert changed <= (LABEL_COLUMNS if str(after["turned_round"]) == "True" else set())
        added = {name.removesuffix("_before") for name in after.keys() - before.keys()}
        assert added <= {*ADDED_COLUMNS, "prompt", "chosen", "rejected"}

    again = clean(f"out{suffix}", f"again{suffix}", folder="second")
    assert [str(row["turned_round"]) for row in again] == ["False"] * 4
    assert read_pairs(f"again{suffix}").describe()["digest"] == read_pairs(f"out{suffix}").describe()["digest"]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_dpo_export_is_in_trls_form(shape, clean, cli):
    write_rows("pool.csv", numbered(SHAPES[shape]))
    clean("pool.csv", "out.jsonl")
    cli("labels", "run", "--format", "dpo", "--output", "dpo.parquet")
    rows = pq.read_table("dpo.parquet").to_pylist()
    assert ["WINNER" in str(row["chosen"]) for row in rows] == [True, False, True, False]
    assert len({type(rows[0][name]) for name in ("prompt", "chosen", "rejected")}) == 1


def test_parquet_keeps_its_types(clean, cli):
    typed = {
        "made": pa.array([1_700_000_000_123_456_789] * 4, pa.timestamp("ns", "Europe/Oslo")),
        "day": pa.array([datetime.date(2024, 1, 2), None] * 2),
        "price": pa.array([decimal.Decimal("1.10")] * 4, pa.decimal128(9, 2)),
        "blob": pa.array([b"\x89PNG\x00"] * 4),
        "small": pa.array([1, 2, 3, 4], pa.int8()),
        "ratio": pa.array([0.1] * 4, pa.float32()),
        "kind": pa.array(["x", "y"] * 2).dictionary_encode(),
        "counts": pa.array([{1: "one"}] * 4, pa.map_(pa.int32(), pa.string())),
        "nested": pa.array([{"seen": [datetime.time(3, 4)]}] * 4),
        "empty": pa.array([None] * 4, pa.int64()),
    }
    table = pa.Table.from_pylist(numbered(RANKED))
    for name, column in typed.items():
        table = table.append_column(name, column)
    pq.write_table(table, "pool.parquet")
    clean("pool.parquet", "out.parquet")
    cli("labels", "run", "--format", "file", "--output", "later.parquet")
    for file in ("out.parquet", "later.parquet"):
        assert pq.read_table(file, columns=list(typed)).equals(pq.read_table("pool.parquet", columns=list(typed)))


def test_conversations_from_a_csv_reach_trl_as_turns(clean):
    write_rows("pool.csv", numbered(ROWS["UltraFeedback, binarised"]))
    row = clean("pool.csv", "out.jsonl")[1]
    assert is_conversational({name: row[name] for name in ("chosen", "rejected")})
    assert row["messages"] == row["chosen"]


def test_text_of_any_script_stays_readable(clean, cli):
    turned(clean, RANKED | {"prompt": f"{ASK} Почему?"})
    assert len(json_lines(Path("out.jsonl").read_text(encoding="utf-8"))) == 4
    assert "Почему" in Path("out.jsonl").read_text(encoding="utf-8")
    assert "Почему" in cli("inspect", "out.jsonl")[1]
    assert "Почему" in cli("labels", "run")[1]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"chosenModel": "x", "rejectedModel": "y"}, {"chosenModel": "y", "rejectedModel": "x"}),
        ({"winner_name": "x", "loser_name": "y"}, {"winner_name": "y", "loser_name": "x"}),
        ({"meta": {"score_chosen": 9, "score_rejected": 1}}, {"meta": {"score_chosen": 1, "score_rejected": 9}}),
        ({"margin": 3}, {"margin": 0}),
        ({"response": WIN}, {"response": LOSE}),
        ({"reference": WIN}, {"reference": WIN}),
        (
            {"votes": {"ann": "Left", "bob": 0.25}, "votes.cy": "B"},
            {"votes": {"ann": "Right", "bob": 0.75}, "votes.cy": "A"},
        ),
        ({"confidence": "high"}, {"confidence_before": "high"}),
    ],
)
def test_what_belongs_to_a_side_moves_with_it(before, after, clean):
    row = turned(clean, RANKED | before)
    assert row["chosen"] == LOSE
    assert {name: row[name] for name in after} == after


def test_a_dialogue_that_ends_in_the_chosen_response_follows_it(clean):
    row = turned(clean, RANKED | {"messages": chat(ASK, WIN), "text": f"Q: {ASK} A: {WIN}"})
    assert row["messages"][-1]["content"] == LOSE
    assert row["text"].endswith(f"odd A: {LOSE}")


def test_a_column_that_only_happens_to_equal_a_side_stays(clean):
    rows = numbered(RANKED | {"hint": WIN})
    rows[0]["hint"] = "Think of rain."
    assert clean(write_jsonl(Path("pool.jsonl"), rows), "out.jsonl")[1]["hint"] == WIN


def test_a_side_column_with_no_partner_is_pointed_out(clean, caplog):
    assert turned(clean, RANKED | {"chosen_score": 9})["chosen_score"] == 9
    assert "still describe the old side: chosen_score" in caplog.text


def test_sides_under_other_names_move_too(clean):
    given = {"prompt": ASK, "good": WIN, "bad": LOSE, "good_score": 9, "bad_score": 1}
    row = turned(clean, given, "--columns", "chosen=good", "rejected=bad")
    assert (row["good"], row["good_score"]) == (LOSE, 1)


def test_sides_in_a_nested_cell_move_whole(clean):
    given = {"prompt": ASK, "replies": [{"text": WIN, "by": "x"}, {"text": LOSE, "by": "y"}]}
    row = turned(clean, given, "--columns", "chosen=replies.0.text", "rejected=replies.1.text")
    assert row["replies"] == given["replies"][::-1]
    assert "replies.0.text" not in row


def test_a_label_is_spelt_as_the_flag_says(clean):
    assert turned(clean, SIDES | {"label": 2}, "--answers", "1=a", "2=b")["label"] == 1
    assert winners("out.jsonl", ReadOptions(answers={"1": "a", "2": "b"})) == [True, False, True, False]


def test_votes_keep_their_sides_in_a_file_that_got_chosen_and_rejected(clean):
    turned(clean, SIDES | {"votes": {"ann": "b"}})
    for record in read_pairs("out.jsonl").records:
        assert "WINNER" in (record.pair.response_b if record.votes["ann"] else record.pair.response_a)


def test_a_csv_says_what_its_guard_changed_and_can_go_without(clean, caplog):
    file = write_jsonl(Path("pool.jsonl"), numbered(RANKED | {"chosen": f"- {WIN}", "change": "-5"}))
    assert clean(file, "out.csv")[0]["chosen"] == f"'- {WIN}"
    assert "4 cells start like a formula" in caplog.text
    clean(file, "out.csv", "--plain_csv")
    with open("out.csv", encoding="utf-8-sig", newline="") as written:
        assert next(csv.DictReader(written))["chosen"] == f"- {WIN}"


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("pool.jsonl/out.jsonl", "cannot be written"),
        (".", "it is a folder"),
        (f"{'x' * 250}.jsonl", "too long"),
        ("run/summary.json", "overwrite"),
        ("out.parquet", "'mixed' has none"),
    ],
)
def test_an_output_that_cannot_be_written_is_refused_before_anything_is_bought(output, message, clean):
    rows = [row | {"mixed": value} for row, value in zip(numbered(RANKED), [1, "one"] * 2, strict=True)]
    assert message in clean(write_jsonl(Path("pool.jsonl"), rows), output)
    assert not Path("run").exists()


def test_a_pair_that_comes_twice_is_paid_for_once_and_labelled_alike(clean, cli):
    rows = [row | {"id": f"first-{number}"} for number, row in enumerate(numbered(SIDES))]
    swapped = {"response_a": WIN, "response_b": LOSE}
    rows += [row | swapped | {"id": f"again-{number}"} for number, row in enumerate(rows)]
    found = clean(write_jsonl(Path("pool.jsonl"), rows), "out.jsonl")
    assert len(labels_of("run")) == 4
    assert [row["chosen"] for row in found] == [WIN, LOSE] * 4
    assert {row["labelled_by"] for row in found} == {"expert"}

    cli("withdraw", "run", "first-0")
    later = {row["id"]: row["labelled_by"] for row in json_lines(cli("labels", "run", "--format", "file")[1])}
    assert later.get("again-0") != "expert"
    assert later["again-1"] == "expert"
