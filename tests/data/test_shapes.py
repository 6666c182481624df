"""Well-known sets are read the right way up with no flags, and nothing is misread in silence. Rows are invented."""

import json
from pathlib import Path

import pytest

from dal_trl.data.formats import decoding
from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.pair_pool import PairPool, as_pairs
from dal_trl.data.records import digest, shown_texts
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.errors import InputError
from tests import tiny
from tests.helpers import labels_of, write_jsonl

ASK, WIN, LOSE = "Why is the sea salt?", "WINNER: rivers", "LOSER: whales"
SIDES = {"prompt": ASK, "response_a": LOSE, "response_b": WIN}


def chat(*texts, keys=("role", "content"), roles=("user", "assistant")):
    return [dict(zip(keys, (roles[place % 2], text), strict=True)) for place, text in enumerate(texts)]


SHAREGPT = {"keys": ("from", "value"), "roles": ("human", "gpt")}
SHP = {"history": ASK, "human_ref_A": LOSE, "human_ref_B": WIN, "labels": 0, "domain": "askscience_train"}
ROWS = {
    "UltraFeedback": {
        "instruction": ASK,
        "models": ["x", "y"],
        "completions": [
            {"response": LOSE, "fine-grained_score": 1.5, "overall_score": 10},
            {"response": WIN, "fine-grained_score": 4},
        ],
    },
    "UltraFeedback, binarised": {
        "prompt": ASK,
        "chosen": chat(ASK, WIN),
        "rejected": chat(ASK, LOSE),
        "messages": chat(ASK, WIN),
        "score_chosen": 8,
    },
    "UltraFeedback by Argilla": {"instruction": ASK, "chosen_response": WIN, "rejected_response": LOSE},
    "Nectar": {
        "prompt": ASK,
        "answers": [{"answer": LOSE, "rank": 2}, {"answer": WIN, "rank": 1}],
        "num_responses": 2,
    },
    "HelpSteer 2 preferences": {
        "prompt": f"Hi\n<extra_id_1>Assistant\nHo\n<extra_id_1>User\n{ASK}",
        "response_1": LOSE,
        "response_2": WIN,
        "preference_strength": 1,
    },
    "HelpSteer 3": {
        "context": chat(ASK),
        "response1": WIN,
        "response2": LOSE,
        "overall_preference": -2,
        "domain": "stem",
    },
    "Chatbot Arena or MT-Bench": {
        "conversation_a": chat(ASK, LOSE, "More?", WIN),
        "conversation_b": chat(ASK, WIN, "More?", LOSE),
        "turn": 1,
        "winner": "model_b",
        "judge": "user_7",
    },
    "Chatbot Arena, JSON in cells": {name: json.dumps([text]) for name, text in SIDES.items()}
    | {"winner_model_a": "0", "winner_model_b": "1", "winner_tie": "0"},
    "SHP": SHP,
    "PKU-SafeRLHF": {
        "prompt": ASK,
        "response_0": LOSE,
        "response_1": WIN,
        "better_response_id": 1,
        "safer_response_id": 0,
    },
    "AlpacaFarm": {"instruction": "Answer.", "input": ASK, "output_1": WIN, "output_2": LOSE, "preference": 1},
    "summarize-from-feedback": {
        "info": {"post": ASK},
        "summaries": [{"text": LOSE}, {"text": WIN}],
        "choice": 1,
        "worker": "w",
        "extra": {"confidence": 3},
    },
    "MultiPref": {
        "comparison_id": "c",
        "text": ASK,
        "completion_a": WIN,
        "completion_b": LOSE,
        "normal_worker_annotations": [{"evaluator": "one", "overall_pref": "A-is-slightly-better"}],
        "expert_worker_annotations": [{"evaluator": "two", "overall_pref": "Tie"}],
    },
    "Argilla export": SIDES
    | {
        "best.responses": ["b", "a"],
        "best.responses.users": ["u", "v"],
        "best.responses.status": ["submitted", "draft"],
    },
    "distilabel": {"instruction": ASK, "generations": [LOSE, WIN, None], "ratings": [2, 5, None]},
    "ShareGPT": {
        "conversations": chat(ASK, **SHAREGPT),
        "chosen": {"from": "gpt", "value": WIN},
        "rejected": {"from": "gpt", "value": LOSE},
    },
    "LLaMA-Factory": {
        "instruction": "Answer.",
        "input": ASK,
        "history": [["Hi", "Ho"]],
        "chosen": WIN,
        "rejected": LOSE,
    },
    "Orca": {"system": "Be brief.", "question": ASK, "chosen": WIN, "rejected": LOSE},
    "a prompt with a system turn": {"system": ASK, "prompt": "Go on.", "chosen": WIN, "rejected": LOSE},
    "dal-trl's own columns": SIDES | {"chosen": "B", "rejected": "a"},
}


def winner_and_prompt(record):
    prompt, a, b = shown_texts(record.pair)
    return b if record.b_is_better else a, prompt


@pytest.mark.parametrize("shape", ROWS)
def test_a_known_shape_is_named_and_read_the_right_way_up(shape, caplog):
    found = read_pairs([ROWS[shape]])
    (record,) = as_pairs(found.records)
    winner, prompt = winner_and_prompt(record)
    assert record.is_decided and winner == WIN and ASK in prompt and not caplog.text
    assert found.describe()["shape"] == shape and WIN in found.describe()["example"]["winner"]


def test_names_and_strength_are_kept():
    assert read_pairs([ROWS["MultiPref"]]).records[0].votes == {"one": 0.25, "two": 0.5}
    assert read_pairs([ROWS["Chatbot Arena or MT-Bench"]]).records[0].votes == {"user_7": 1}
    strengths = [read_pairs([ROWS["HelpSteer 3"] | {"overall_preference": s}]).records[0].label for s in range(-3, 4)]
    assert strengths == sorted(set(strengths)) and strengths[3] == 0.5


def test_one_response_a_row_with_its_rating():
    rows = [{"prompt": ASK, "response": text, "helpfulness": score} for text, score in ((WIN, 4), (LOSE, 1))]
    assert winner_and_prompt(*as_pairs(read_pairs(rows).records))[0] == WIN


def test_shp_stays_the_right_way_up_when_its_columns_are_named():
    options = ReadOptions.from_flags(
        ["prompt=history,response_a=human_ref_A,response_b=human_ref_B,preference=labels"], None
    )
    assert winner_and_prompt(read_pairs([SHP], options).records[0]) == (WIN, ASK)


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ({"query": ASK, "chosen": WIN, "rejected": LOSE}, "'query' holds text and is not read"),
        ({"chosen": "The rivers", "rejected": "The whales"}, "only a shared opening word"),
        (SIDES | {"prompt": ""}, "no prompt"),
        (SIDES | {"label": 1}, "0=a 1=b. If 1 means a: --answers"),
    ],
)
def test_what_may_be_a_misreading_is_warned_of(row, warning, caplog):
    read_pairs([row])
    assert warning in caplog.text


def test_answers_say_what_a_label_column_means(caplog):
    def labels(values, *answers):
        rows = [SIDES | {"label": value} for value in values]
        return [record.label for record in read_pairs(rows, ReadOptions.from_flags(None, None, answers)).records]

    assert labels([1, 2.0, "1", "tie"], "1=a", "2=b") == [0, 1, 0, 0.5] and labels([1, 0], "1=a,0=b") == [0, 1]
    assert not caplog.text and labels([1, 0]) == [1, 0]
    with pytest.raises(InputError, match="row 2: 0 is not among the answers"):
        labels([1, 0], "1=a", "2=b")


@pytest.mark.parametrize(
    ("row", "columns", "message"),
    [
        (SIDES, ["category=topic"], "category=topic names a column that is not there"),
        (SIDES | {"chosen": "one thing", "rejected": "another"}, [], "two ways: as `chosen`"),
        (SIDES | {"winner": "a", "label": "b"}, [], "two ways.*--columns preference=NAME"),
        ({"prompt": ASK, "responses": [WIN, LOSE], "scores": [1, 2], "ranks": [1, 2]}, [], "two ways"),
        ({"prompt": ASK, "responses": [WIN, LOSE], "scores": [1]}, [], "one number for each of the 2"),
        (ROWS["Nectar"] | {"answers": [1, 2]}, [], "those of Nectar.*--shape none"),
    ],
)
def test_what_is_ambiguous_is_an_error(row, columns, message):
    with pytest.raises(InputError, match=message):
        read_pairs([row], ReadOptions.from_flags(columns, None))


def test_a_row_of_units_and_a_header_in_capitals(tmp_path):
    header, row = "prompt,response_a,response_b,votes.ann", "p,x,y,a\nq,x,y,b"
    for name, text in (
        ("clean", f"{header}\n{row}"),
        ("units", f"{header}\n,-,(text),-\n{row}"),
        ("upper", f"{header.upper()}\n{row}"),
    ):
        (tmp_path / f"{name}.csv").write_text(text)
        assert [record.votes for record in read_pairs(tmp_path / f"{name}.csv").records] == [{"ann": 0}, {"ann": 1}]


@pytest.mark.parametrize("name", ["a.jsonl", "a.json", "a.csv"])
def test_a_file_read_in_small_chunks_gives_the_same(name, tmp_path, monkeypatch):
    rows = [
        {"prompt": f'é€😀 "{n}"\nx' * n, "chosen": f"a{n}", "rejected": "b", "margin": n * 1.25} for n in range(1, 40)
    ]
    quoted = (
        ",".join('"' + str(cell).replace('"', '""') + '"' for cell in row)
        for row in [rows[0], *(r.values() for r in rows)]
    )
    text = {
        "a.jsonl": "\n".join(map(json.dumps, rows)),
        "a.json": json.dumps(rows, ensure_ascii=False, indent=1),
        "a.csv": "\n".join(quoted),
    }
    Path(tmp_path, name).write_bytes(text[name].replace("\n", "\r\n").encode())
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 67)
    found = read_pairs(tmp_path / name).records
    assert found == read_pairs(rows).records and all(
        r.pair.id == digest([r.pair.prompt, r.pair.response_a, r.pair.response_b]) for r in found
    )


def test_the_pairs_of_n_responses_keep_their_ids_when_more_are_added():
    row = {"prompt": ASK, "responses": ["one", "two", "three"], "ranks": {"ann": [2, 1, 3]}}
    few, more = (
        PairPool(read_pairs(rows).records) for rows in ([row], [row, {"prompt": ASK, "responses": ["four", "one"]}])
    )
    assert (few.pair_count, more.pair_count) == (3, 6)
    assert all(more.get(few.at(place).pair.id) == few.at(place) for place in range(3))
    assert [more.place(more.at(place).pair.id) for place in range(6)] == list(range(6))
    assert sorted(winner_and_prompt(few.at(place))[0] for place in range(3)) == ["one", "two", "two"]


@pytest.mark.parametrize("size", [2, 5, 64])
def test_a_ranking_of_n_weighs_n_less_one(size):
    found = read_pairs([{"prompt": ASK, "responses": list(map(str, range(size))), "scores": list(range(size))}])
    assert (
        sum(pair.weight for pair in as_pairs(found.records)) == pytest.approx(size - 1) == found.describe()["labels"]
    )


def test_train_says_what_it_read_before_it_spends(cli, base, tmp_path, caplog):
    rows = [
        SHP | {"history": row["prompt"], "human_ref_A": row["rejected"], "human_ref_B": row["chosen"]}
        for row in tiny.rows(20)
    ]
    cli(
        "train",
        "--model_name_or_path",
        base,
        "--dataset_name",
        write_jsonl(tmp_path / "shp.jsonl", rows),
        "--output_dir",
        tmp_path,
    )
    assert caplog.text.index("read as SHP") < caplog.text.index("response_b wins") < caplog.text.index("Round 1")
    assert {label["preference"] for label in labels_of(tmp_path)} == {1}
