"""`dal-trl status RUN`."""

from typing import Any

from dal_trl.cli.common import Parser, print_json, print_table
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import TALLIED, details, tally


def run(argv: list[str]) -> None:
    parser = Parser("status")
    parser.add_argument("run")
    parser.add_argument("--json", action="store_true")
    args = parser.read(argv)
    with Ledger(args.run) as ledger:
        teachers, rounds, more = tally(ledger), ledger.last_round(), details(ledger)
        budgets = {name: ledger.setting(name) for name in ("label_budget", "cost_budget")}
    total = {key: round(sum(row[key] for row in teachers.values()), 9) for key in TALLIED}
    if args.json:
        print_json(
            {
                "rounds": rounds,
                **budgets,
                **total,
                "teachers": {name: row | more[name] for name, row in teachers.items()},
            }
        )
        return
    print(", ".join([f"{rounds} rounds", *(f"{name} {limit:g}" for name, limit in budgets.items() if limit)]))
    rows = [*teachers.items(), ("total", total)]
    print_table([["teacher", *TALLIED], *([name, *(f"{row[key]:.10g}" for key in TALLIED)] for name, row in rows)])
    notes = [[f"{name}:", note] for name, about in more.items() for note in _notes(about)]
    if notes:
        print()
        print_table(notes)


def _notes(about: dict[str, Any]) -> list[str]:
    notes = [f"passed on {count}: {reason}" for reason, count in about["passes"].most_common()]
    if about["withdrawn"]:
        notes.append(f"{about['withdrawn']} labels withdrawn")
    if tokens := about["tokens"]:
        notes.append(f"{tokens['prompt']} prompt tokens and {tokens['completion']} completion tokens used")
    return notes
