"""People's work is neither lost nor stored wrongly, whatever slips are made."""

import errno
import json

import pytest
from filelock import FileLock

from dal_trl import Pair, Person, Teacher
from dal_trl.errors import InputError, LedgerError
from dal_trl.ledger.store import Ledger
from dal_trl.people.intake import import_answers
from dal_trl.people.matching import TextCheck
from tests import tiny
from tests.helpers import json_lines, labels_of, trained, write_jsonl
from tests.people.sheets import answer_sheet, answered, save_sheet, tasks_in


def annotation(number, author, choice, question="answer"):
    return {"id": number, "completed_by": author, "result": [{"from_name": question, "value": {"choices": [choice]}}]}


def export(path, tasks, *annotations):
    rows = [{"data": task, "annotations": own} for task, own in zip(tasks, annotations, strict=False)]
    path.write_text(json.dumps(rows))
    return path


def answers_of(run):
    return [(label["teacher"], label["preference"]) for label in labels_of(run)]


@pytest.mark.parametrize("teachers", [None, [Person("anne")], [Teacher("ann", tiny.oracle)]])
def test_open_tasks_are_not_released_because_their_person_is_left_out(teachers, waiting, cli):
    train, run, _ = waiting
    with pytest.raises(InputError, match="'ann' has 10 open tasks.*dal-trl release"):
        train(teachers=teachers)
    assert json.loads(cli("status", run, "--json")[1])["outstanding"] == 10
    cli("release", run, "ann")
    assert train(teachers=[Teacher("judge", tiny.oracle)]).summary["labels"] == 30


@pytest.mark.parametrize("column", ["task", "prompt", "response_a", "response_b", "both responses"])
def test_a_sheet_with_one_column_sorted_or_its_responses_swapped(column, waiting):
    _, run, tasks = waiting
    rows = answered(tasks)
    if column == "both responses":
        rows = [row | {"response_a": row["response_b"], "response_b": row["response_a"]} for row in rows]
    else:
        rows = [
            row | {column: cell} for row, cell in zip(rows, sorted(row[column] for row in rows)[::-1], strict=True)
        ]
    with pytest.raises(InputError, match="changed places" if column == "both responses" else "another task's"):
        import_answers(run, save_sheet(run / "in.csv", rows))
    assert not labels_of(run)
    assert import_answers(run, save_sheet(run / "in.csv", answered(tasks)[::-1])).answers == 10


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        *[("=1+1", "'=1+1"), ("=1+1", "2"), ("- one\n- two and more words here to go", "#NAME?"), ("007", "7")],
        *[("1/2", "02-Jan"), ("true", "TRUE"), (" two\nlines ", "two\r\nlines"), ("Café “so”", "Caf? ?so?")],
        *[("Привет, мир", "Ïðèâåò, ìèð"), ("word " * 9000, "word " * 6000 + " [cut at the cell limit]")],
    ],
    ids=lambda text: text[:12],
)
def test_what_spreadsheets_do_to_text_is_allowed_for(text, cell):
    pair = Pair("1", "?", text, "something else altogether")
    assert TextCheck([pair]).fault({"response_a": cell}, pair) is None
    assert TextCheck([pair]).fault({"response_a": "a sentence of quite another meaning, and long too"}, pair)


def test_an_answer_can_be_replaced_or_withdrawn_and_the_history_is_kept(waiting, cli):
    train, run, tasks = waiting
    first = answer_sheet(run / "first.csv", tasks[:3], ["a", "a", "a"])
    import_answers(run, first)
    mended = answer_sheet(run / "mended.csv", tasks[:2], ["b", "pass"])
    code, _, err = cli("import", run, mended)
    assert code == 2 and "--replace" in err
    assert "replaced 2" in cli("import", run, mended, "--replace")[1]
    assert "Withdrew 1 labels" in cli("withdraw", run, tasks[2]["task"])[1]
    assert import_answers(run, first).already_known == 3 and answers_of(run) == [("ann", 1)]
    history = json_lines(cli("labels", run, "--format", "history")[1])
    assert [(line["task"], line["old"], line["new"]) for line in history] == [
        (tasks[0]["task"], 0, 1),
        (tasks[1]["task"], 0, None),
        (tasks[2]["task"], 0, None),
    ]
    summary = train(label_budget=10).summary
    assert (summary["labels"], summary["spend"]) == (1, 3)
    assert cli("withdraw", run, "task-99")[0] == 2


def test_label_studio_a_second_question_is_not_the_preference(waiting):
    _, run, tasks = waiting
    both = annotation(1, 1, "A", "safer")
    both["result"] += annotation(1, 1, "B")["result"]
    import_answers(run, export(run / "e.json", tasks, [both], [annotation(2, 1, "A", "safer")]))
    assert answers_of(run) == [("ann", 1)]
    with pytest.raises(InputError, match="several questions.*--columns preference=NAME"):
        import_answers(
            run, export(run / "e.json", tasks, [annotation(1, 1, "A", "one")], [annotation(2, 1, "A", "two")])
        )


@pytest.mark.parametrize("has_ids", [True, False])
def test_label_studio_one_person_is_one_person_in_json_and_csv(has_ids, waiting):
    _, run, tasks = waiting
    import_answers(run, export(run / "e.json", tasks, [annotation(has_ids and 7 or None, 1, "A")]))
    rows = [
        task | {"answer": "A", "annotator": "ann@example.com", "annotation_id": 7 + n}
        for n, task in enumerate(tasks[:2])
    ]
    assert import_answers(run, save_sheet(run / "e.csv", rows)).answers == 1
    assert answers_of(run) == [("ann", 0), ("ann", 0)]


def test_an_annotator_column_names_who_answered(waiting):
    _, run, tasks = waiting
    rows = [
        task | {"answer": "a", "annotator": name} for task, name in zip(tasks, ["cy", "Ann", "bo", "CY"], strict=False)
    ]
    import_answers(run, save_sheet(run / "in.csv", rows))
    assert [name for name, _ in answers_of(run)] == ["ann/cy", "ann", "bo", "ann/cy"]


def test_answers_in_the_wrong_column_or_none_at_all_are_an_error(waiting, cli):
    _, run, tasks = waiting
    code, _, err = cli("import", run, save_sheet(run / "in.csv", [task | {"": "a"} for task in tasks]))
    assert code == 2 and "'column_7'. Move it to `answer`" in err
    code, _, err = cli("import", run, run / "tasks" / "ann-round-1.xlsx")
    assert code == 2 and "There is no answer in" in err


def test_an_output_never_overwrites_an_input(cli, finished_run, tmp_path):
    file = write_jsonl(tmp_path / "rows.jsonl", tiny.rows(2))
    for command in (
        ["score", finished_run, file, "--output", file],
        ["labels", finished_run, "--output", f"{finished_run}/ledger.sqlite"],
    ):
        code, _, err = cli(*command)
        assert code == 2 and "would overwrite" in err
    assert json_lines(file.read_text()) == tiny.rows(2) and len(labels_of(finished_run)) == 60


@pytest.mark.parametrize("fault", [OSError(errno.ENOLCK, "No locks available"), NotImplementedError("no flock")])
def test_a_file_system_without_locks(fault, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise fault

    monkeypatch.setattr(FileLock, "acquire", refuse)
    with pytest.raises(LedgerError, match="no working locks.*local disk"):
        Ledger(tmp_path, create=True)


def test_people_see_reasoning_and_tools_and_exports_keep_the_tools(base, cli, tmp_path):
    def row(number):
        sides = [
            [{"role": "assistant", "content": word, "reasoning_content": f"thought-{word}"}]
            for word in ("kind", "rude")
        ]
        return {
            "prompt": f"so {'a ' * number}",
            "response_a": sides[0],
            "response_b": sides[1],
            "tools": [{"name": "fish"}],
        }

    trainer = trained(
        base, tmp_path, train_dataset=list(map(row, range(5))), teachers=[Person("ann", "csv")], label_budget=2
    )
    (task, _) = tasks_in(trainer.waiting_for["ann"].files[0])
    assert "fish" in task["prompt"] and "thought-kind" in task["response_a"] and "thought-rude" in task["response_b"]
    import_answers(tmp_path, save_sheet(tmp_path / "in.csv", [task | {"answer": "a"}]))
    assert json_lines(cli("labels", tmp_path, "--format", "trl")[1])[0]["tools"] == [{"name": "fish"}]
