"""Invented rows in the shapes that public sets and tools really save."""

import pytest
from datasets import Dataset, DatasetDict

from dal_trl.data.shapes.known import _warn_of_overall_score
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.errors import InputError
from tests import tiny
from tests.helpers import make_trainer

PAIR = {"prompt": "Fruit?", "response_a": "Chair.", "response_b": "Pear."}
ANSWERED = {"ranking.responses.users": ["u"], "ranking.responses.status": ["submitted"]}
RANKS = [{"value": "response1", "rank": 2}, {"value": "response2", "rank": 1}]
FIELDS = {"instruction": "Fruit?", "response1": "Chair.", "response2": "Pear."}


def chat(text):
    return [{"role": "user", "content": 'It\'s a "fruit"?\n'}, {"role": "assistant", "content": text}]


@pytest.mark.parametrize(
    "marks",
    [{"score_chosen": 8.0, "score_rejected": 8}, {"status": "tie"}, {"chosen-rating": 4.5, "rejected-rating": 4.5}],
)
def test_a_row_that_its_set_rates_level_is_a_tie(marks):
    row = {"prompt": "Fruit?", "chosen": "Pear.", "rejected": "Fig."}
    assert read_pairs([row | marks]).records[0].label == 0.5
    assert read_pairs([row | marks | {next(iter(marks)): 9}]).records[0].is_decided


@pytest.mark.parametrize(
    ("row", "for_b"),
    [
        ({"fields": PAIR, "status": "completed", "responses": {"preference": [{"value": "b", "user_id": "u"}]}}, 1),
        ({"fields": FIELDS, "responses": {"ranking": [{"value": RANKS, "user_id": "u"}]}}, 1),
        (FIELDS | ANSWERED | {"ranking.responses": [["response2", "response1"]]}, 1),
        ({"instruction": "Fruit?", "output_1": "Chair.", "output_2": "Pear.", "preference": 1.9731}, 0.9731),
    ],
)
def test_exports(row, for_b):
    (record,) = read_pairs([row]).records
    assert [record.label, *record.votes.values()][-1] == pytest.approx(for_b) and "Pear." in str(
        record.pair.response_b
    )


@pytest.mark.parametrize(
    "rows",
    [
        [
            {"id": n, "prompt": "?", "response": text, "score": score}
            for n, (text, score) in enumerate(zip("xyz", (3, 1, 1), strict=True))
        ],
        [{"prompt": "?", "completion": text, "label": text == "x"} for text in "xyz"],
        [
            {
                "prompt": "?",
                **{f"response_{n}": t for n, t in enumerate("xyz", 1)},
                "score_1": 2,
                "score_2": 0,
                "score_3": 0,
            }
        ],
        [{"id": "0", "prompt": "?", "chosen": ["x"], "rejected": ["y", "z"], "num_correct": 1, "subset": "Focus"}],
        [{"prompt": "?", "chosen": "x", "rejected": ["y", "z"]}],
    ],
)
def test_n_responses_however_they_are_laid_out(rows):
    (record,) = read_pairs(rows).records
    scores = record.scores["dataset"]
    assert len(scores) == 3 and record.responses[max(scores, key=scores.get)] in (
        "x",
        [{"role": "assistant", "content": "x"}],
    )


@pytest.mark.parametrize(
    "row",
    [
        {"chosen": chat("Pear, 'ripe'."), "rejected": chat("Chair.")},
        {"prompt": "?", "responses": ["x", "y z", "w"], "scores": [1.5, -2, 1e-9]},
    ],
)
def test_what_datasets_saves_as_csv_reads_as_it_was(row, tmp_path):
    Dataset.from_list([row]).to_csv(tmp_path / "pool.csv")
    assert read_pairs(tmp_path / "pool.csv").records == read_pairs([row]).records


def test_a_row_of_totals_is_no_pair(tmp_path):
    (tmp_path / "pool.csv").write_text("prompt,chosen,rejected\nFruit?,Pear.,Chair.\nTotal,1,1\n")
    assert len(read_pairs(tmp_path / "pool.csv").records) == 1


def test_ultrafeedbacks_overall_score_comes_with_a_warning(caplog):
    _warn_of_overall_score.cache_clear()
    read_pairs(
        [{"instruction": "?", "models": [], "completions": [{"response": t, "overall_score": 3} for t in "xy"]}]
    )
    assert "overall_score" in caplog.text


def test_a_list_of_parts_is_its_text_and_a_picture_is_refused(base, tmp_path):
    def ids(content):
        rows = [tiny.conversational(row) | {"prompt": [{"role": "user", "content": content}]} for row in tiny.rows(30)]
        return make_trainer(base, tmp_path, train_dataset=rows).train_dataset["chosen_ids"][0]

    assert (
        ids([{"type": "text", "text": "what ", "image": None}, {"type": "text", "text": "?"}])[:5] == ids("what ?")[:5]
    )
    with pytest.raises(InputError, match="'image'"):
        ids([{"type": "image", "image": "a.png"}])


@pytest.mark.parametrize("command", ["inspect", "compare", "score"])
def test_every_command_can_be_told_the_split(command, cli, base, finished_run, tmp_path):
    DatasetDict(train_prefs=tiny.pool(30), test_prefs=tiny.pool(9)).save_to_disk(tmp_path)
    more = {"compare": ["--model_name_or_path", base, "--seeds", 2], "score": [finished_run]}.get(command, [])
    assert cli(command, *more, "--dataset_name", tmp_path, "--dataset_train_split", "train_prefs")[0] == 0


def test_a_file_whose_rows_are_all_skipped_is_not_called_empty(cli, tmp_path):
    (tmp_path / "rows.csv").write_text("prompt,response,score\nFruit?,,1\nFruit?,,2\n")
    code, _, err = cli("inspect", tmp_path / "rows.csv")
    assert code == 2 and "every row is skipped" in err
