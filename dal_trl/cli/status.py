"""`dal-trl status RUN`."""

from collections import Counter
from typing import Any

from dal_trl.cli.common import Parser, print_json, print_table
from dal_trl.ledger.schema import OUTSTANDING, PEOPLE_KINDS
from dal_trl.ledger.signal_usage import signal_usage
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import TALLIED, details, tally
from dal_trl.people.places import read_places
from dal_trl.report.ranking import Ranking, is_ranking
from dal_trl.report.run_files import SUMMARY_FILE
from dal_trl.report.standing import result_of

STATES = {
    "finished": "The run has finished.",
    "running": "The run is going on.",
    "waiting": "The run is waiting for people.",
    "stopped": "The run stopped before its end. Run the same command again to go on.",
}


def run(argv: list[str]) -> None:
    parser = Parser("status")
    parser.add_argument("run", help="The `output_dir` of a run.")
    parser.add_argument("--json", action="store_true", help="Print the result as JSON.")
    args = parser.read(argv)
    with Ledger(args.run) as ledger:
        teachers, rounds, more = tally(ledger), ledger.last_round(), details(ledger)
        budgets = {name: ledger.setting(name) for name in ("label_budget", "cost_budget")}
        state, waiting_for = _state(ledger)
        signals = signal_usage(ledger.run)
    total = {key: round(sum(row[key] for row in teachers.values()), 9) for key in TALLIED}
    total["spent"] = round(total["spent"] + sum(usage["money"] for usage in signals.values()), 9)
    if args.json:
        print_json(
            {
                "status": state,
                "waiting_for": waiting_for,
                "rounds": rounds,
                **budgets,
                **total,
                "teachers": {name: row | more[name] for name, row in teachers.items()},
                **({"signals": signals} if signals else {}),
            }
        )
        return
    print(
        ", ".join([f"{rounds} rounds", *(f"{name} {limit:g}" for name, limit in budgets.items() if limit)]), end=". "
    )
    print(STATES[state])
    rows = [*teachers.items(), ("total", total)]
    print_table([["teacher", *TALLIED], *([name, *(f"{row[key]:.10g}" for key in TALLIED)] for name, row in rows)])
    for name, about in waiting_for.items():
        print_table(
            [
                [f"{name} has {about['tasks']} tasks" + ", at" * bool(about["files"])],
                *([f"  {file}"] for file in about["files"]),
            ]
        )
    notes = [[f"{name}:", note] for name, about in more.items() for note in _notes(about)]
    for name, usage in signals.items():
        money = f"for {usage['money']:.6g}" if usage["money"] else "outside the budget, since it has no `price`"
        notes.append([f"the signal {name}:", f"{_tokens(usage)}, {money}"])
    if notes:
        print()
        print_table(notes)


def _state(ledger: Ledger) -> tuple[str, dict[str, Any]]:
    entries, kinds = ledger.entries(), {name: terms["kind"] for name, terms in ledger.setting("teachers", {}).items()}
    tasks, places = (
        Counter(e.teacher for e in entries if e.status == OUTSTANDING),
        read_places(ledger.run).get("waiting", {}),
    )
    people = [name for name in tasks if kinds.get(name) in PEOPLE_KINDS]
    waiting_for = {name: {"tasks": tasks[name], "files": places.get(name, [])} for name in people}
    if ledger.is_being_written():
        return "waiting" if waiting_for else "running", waiting_for
    if is_ranking(ledger.run):
        ranking = Ranking.load(ledger.run)
        if ranking.status == "finished" and not ranking.is_out_of_date and not tasks:
            return "finished", {}
    elif (ledger.run / SUMMARY_FILE).is_file():
        result = result_of(ledger.run)
        # A policy's training ends whatever its teachers still have to answer.
        if result.labelling.status == "finished" and not result.out_of_date and (result.online or not tasks):
            return "finished", {}
    is_waiting = bool(people) and all(kinds[name] != "page" for name in people)
    return "waiting" if is_waiting else "stopped", waiting_for


def _notes(about: dict[str, Any]) -> list[str]:
    notes = [f"passed on {count}: {reason}" for reason, count in about["passes"].most_common()]
    if about["withdrawn"]:
        notes.append(f"{about['withdrawn']} labels withdrawn")
    if tokens := about["tokens"]:
        notes.append(_tokens(tokens))
    return notes


def _tokens(used: dict[str, Any]) -> str:
    return f"{used['prompt']} prompt tokens and {used['completion']} completion tokens used"
