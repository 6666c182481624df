"""What `--dry_run` prints."""

from typing import Any

from dal_trl.cli.common import print_table


def print_plan(
    plan: dict[str, Any], heading: str = "The most that each teacher could get, were it asked alone"
) -> None:
    print("A dry run: nobody was asked, and nothing was bought.\n")
    if plan["question"]:
        _print_text("One question, as a judge is asked it", plan["question"])
    else:
        print("One pair, as a teacher sees it:\n")
        for title, text in zip(("Prompt", "Response A", "Response B"), plan["pair"].values(), strict=True):
            _print_text(title, text)
    bought = f", and {plan['labels_bought']} labels are bought already" if plan["labels_bought"] else ""
    print(f"The pool has {plan['pairs']:,} pairs{bought}. {heading}:\n")
    _print_figures("teacher", plan["teachers"], ("labels", "cost", "requests", "tokens"))
    if plan["signals"]:
        print("\nSignals score each response once. Those with a `price` count towards the budget. Left to score:\n")
        _print_figures("signal", plan["signals"], ("responses", "cost", "requests", "tokens"))
    print("\nTokens are prompt tokens, estimated from a sample. A retry is one more request.")
    if (seconds := plan["feature_seconds"]) is not None:
        time = f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:.0f} minutes"
        print(f"The features take about {time} on this machine, unless they are cached.")


def _print_text(title: str, text: str) -> None:
    """Control characters in users' text are not sent to the terminal."""
    lines = ("".join(c if c.isprintable() or c == "\t" else " " for c in line) for line in text.splitlines())
    print(f"{title}:", *(f"  | {line}" for line in lines), "", sep="\n")


def _print_figures(title: str, rows: dict[str, dict[str, Any]], names: tuple[str, ...]) -> None:
    cells = ([name, row["kind"], *(f"{row[key]:,.10g}" for key in names)] for name, row in rows.items())
    print_table([[title, "kind", *names], *cells])
