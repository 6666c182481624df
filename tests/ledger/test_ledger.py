import sqlite3

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dal_trl import Pair
from dal_trl.errors import InputError, LedgerError
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import labels, tally

STEPS = st.lists(
    st.one_of(
        st.tuples(st.just("ask"), st.text(max_size=8), st.sampled_from(["ann", "bot'; --"])),
        st.tuples(st.just("answer"), st.integers(0, 20), st.none() | st.floats(0, 1)),
        st.tuples(st.just("abandon"), st.integers(0, 20), st.none()),
        st.tuples(st.just("reopen"), st.none(), st.none()),
    ),
    max_size=20,
)


@given(STEPS)
def test_the_ledger_agrees_with_a_list(tmp_path_factory, steps):
    run = tmp_path_factory.mktemp("run")
    ledger, asked, answers = Ledger(run, create=True), [], {}
    for action, first, second in steps:
        if action == "ask":
            pair = Pair(f"{len(asked):03d}", first, [{"role": "assistant", "content": first}], "007")
            asked.append((pair, *ledger.open_round([(pair, second, 2.5)])))
        elif action == "reopen":
            ledger.close()
            ledger = Ledger(run, write=True)
        elif asked and (place := first % len(asked)) in answers:
            with pytest.raises(InputError, match="already settled"):
                ledger.settle(asked[place][1], 0.25)
        elif asked and action == "abandon":
            with pytest.raises(ZeroDivisionError), ledger.transaction():
                ledger.settle(asked[place][1], 1.0)
                raise ZeroDivisionError
        elif asked:
            ledger.settle(asked[place][1], second)
            answers[place] = second
    with ledger, Ledger(run) as reader:
        expected = [
            (pair, entry.teacher, answers[n]) for n, (pair, entry) in enumerate(asked) if answers.get(n) is not None
        ]
        found = [
            (
                Pair(*(label[key] for key in ("pair_id", "prompt", "response_a", "response_b"))),
                label["teacher"],
                label["preference"],
            )
            for label in labels(reader)
        ]
        assert found == expected
        assert sum(row["spent"] for row in tally(reader).values()) == 2.5 * len(expected)
        assert sum(row["outstanding"] for row in tally(reader).values()) == len(asked) - len(answers)


def test_a_newer_or_foreign_file_is_refused_and_left_alone(tmp_path):
    Ledger(tmp_path, create=True).close()
    sqlite3.connect(tmp_path / "ledger.sqlite").execute("PRAGMA user_version = 99").connection.close()
    with pytest.raises(LedgerError, match="newer dal-trl"):
        Ledger(tmp_path, write=True)
    (tmp_path / "ledger.sqlite").write_text("notes " * 100)
    with pytest.raises(LedgerError, match="cannot be read as a ledger"):
        Ledger(tmp_path, create=True)
    assert (tmp_path / "ledger.sqlite").read_text() == "notes " * 100
