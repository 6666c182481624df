"""Few hand-overs to people, and no files carried about."""

import threading
import time
from collections import Counter

import openpyxl
import pytest

from dal_trl import Person, Teacher
from dal_trl.ledger.store import Ledger
from dal_trl.people.intake import import_answers
from tests import tiny
from tests.helpers import labels_of, make_trainer, trained
from tests.people.sheets import answered, save_sheet, tasks_in

POOL = tiny.unlabelled(400)


def fill_in(folder):
    for file in folder.glob("ann-*.csv"):  # not the hidden file of a sheet that is still being written
        if not (tasks := tasks_in(file))[0]["answer"]:
            save_sheet(folder / ".draft", answered(tasks)).replace(file)


def batches_of(run, name):
    with Ledger(run) as ledger:
        return list(Counter(entry.round for entry in ledger.entries() if entry.teacher == name).values())


@pytest.mark.slow
def test_a_person_gets_whole_batches_beside_a_cheap_judge_and_sheets_are_read_where_they_lie(base, tmp_path):
    teachers = [Person("ann", "csv", min_batch=8), Teacher("judge", tiny.oracle, cost=0.05)]
    options = {"train_dataset": POOL, "teachers": teachers, "label_budget": None, "cost_budget": 36, "query_size": 20}
    first = trained(base, tmp_path, **options)
    assert first.waiting_for["ann"].tasks >= 8 and first.summary["teachers"]["judge"]["labels"] > 20
    assert trained(base, tmp_path, **options).summary["labels"] == first.summary["labels"]
    for _ in range(5):
        fill_in(tmp_path / "tasks")
        trainer = trained(base, tmp_path, **options)
    assert not trainer.waiting_for and trainer.summary["spend"] == pytest.approx(36, abs=0.06)
    assert min(batches_of(tmp_path, "ann")[:-1]) >= 8


def test_with_wait_the_run_goes_to_the_end_while_people_label(base, tmp_path):
    trainer = make_trainer(
        base, tmp_path, train_dataset=POOL, teachers=[Person("ann", "csv")], wait=True, poll_seconds=0.02
    )
    done = threading.Event()

    def label():
        while not done.is_set():
            fill_in(tmp_path / "tasks")
            time.sleep(0.02)

    threading.Thread(target=label, daemon=True).start()
    trainer.train()
    done.set()
    assert (trainer.summary["status"], len(labels_of(tmp_path)), batches_of(tmp_path, "ann")) == (
        "finished",
        30,
        [10] * 3,
    )


def test_import_takes_several_files_or_a_folder(waiting, cli):
    _, run, tasks = waiting
    (run / "in").mkdir()
    files = [save_sheet(run / "in" / f"{n}.csv", answered(tasks[3 * n : 3 * n + 3])) for n in range(3)]
    assert "Imported 6 answers" in cli("import", run, *files[:2])[1]
    (run / "in" / "~$0.xlsx").write_text("an editor's lock")
    assert import_answers(run, run / "in").answers == 3


def test_a_sheet_that_does_not_fit_is_pointed_out_and_stops_nothing(waiting, caplog):
    train, run, tasks = waiting
    save_sheet(run / "tasks" / "ann-round-1.csv", [task | {"answer": "maybe"} for task in tasks])
    assert train().waiting_for["ann"].tasks == 10 and "ann-round-1.csv is not taken in" in caplog.text


def test_a_workbook_has_the_rubric_on_top_tall_rows_and_a_list_that_refuses_other_values(base, tmp_path):
    rows = [row | {"prompt": row["prompt"] * 12} for row in POOL[:5]]
    trainer = trained(
        base,
        tmp_path,
        train_dataset=rows,
        teachers=[Person("ann", "xlsx", rubric="Prefer kind ones.")],
        label_budget=2,
    )
    sheet = openpyxl.load_workbook(trainer.waiting_for["ann"].files[0]).active
    (choices,) = sheet.data_validations.dataValidation
    assert sheet["A1"].value.startswith("Prefer kind ones.") and sheet["E2"].value == "answer"
    assert choices.showErrorMessage and "E4" in choices.sqref
    assert sheet.row_dimensions[3].height >= 15 * len(sheet["B3"].value) / sheet.column_dimensions["B"].width
