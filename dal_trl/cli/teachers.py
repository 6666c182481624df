"""`dal-trl teachers FILE`."""

from typing import Any

from dal_trl.cli.common import Parser, print_json, print_table
from dal_trl.cli.model_flags import add_loading_flags, add_readout_flags, load_backbone
from dal_trl.data.formats.rows import load_split
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.errors import InputError


def run(argv: list[str]) -> None:
    parser = Parser("teachers", reads_file=True)
    parser.add_argument("file", help="Votes: a `votes` column, or one vote a row with `teacher` and `preference`.")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--model_name_or_path", help="A model whose features add evidence.")
    parser.add_argument("--max_length", type=int, default=1024)
    parser.add_argument("--method", choices=["bayes", "paper"], default="bayes", help="paper needs a model and gold.")
    parser.add_argument("--total", type=float, default=10.0, help="paper: each teacher's sum; 0 for no such rule.")
    parser.add_argument("--bounds", type=float, nargs=2, default=(0.0, 10.0), help="paper: the least and the most.")
    add_readout_flags(parser)
    add_loading_flags(parser)
    args = parser.read(argv)
    if args.method == "paper" and not args.model_name_or_path:
        raise InputError("The paper's calibration trains a head on gold. Pass --model_name_or_path.")
    records = read_pairs(load_split(args.file, "train"), args.options, need_text=bool(args.model_name_or_path)).records
    if not any(record.votes for record in records):
        raise InputError(f"{args.file} holds no votes. It needs a `votes` column, or `teacher` and `preference`.")

    from dal_trl.evaluation.ratings import calibrate_teachers, rate_teachers
    from dal_trl.evaluation.vote_table import VoteTable
    from dal_trl.teachers.recorded import dataset_teachers

    z = None
    if args.model_name_or_path:
        from dal_trl.features.records import embed_records

        records, z = embed_records(records, *load_backbone(args), args.max_length)
    table = VoteTable.of(records, dataset_teachers(records))
    if args.method == "paper" and z is not None:
        ratings = calibrate_teachers(table, z, args.total or None, tuple(args.bounds))
    else:
        ratings = rate_teachers(table, z)
    if args.json:
        print_json(ratings)
    else:
        _print_ratings(ratings)


def _print_ratings(ratings: dict[str, dict[str, Any]]) -> None:
    def cell(value: float, interval: list[float] | None) -> str:
        return f"{value:5.2f}" + (f" ({interval[0]:.2f} to {interval[1]:.2f})" if interval else "")

    teachers = list(ratings.values())
    rows = [["", *ratings], ["votes", *(rating["votes"] for rating in teachers)]]
    rows.append(["overall", *(cell(rating["overall"], rating.get("interval")) for rating in teachers)])
    for name in teachers[0]["categories"] if len(teachers[0]["categories"]) > 1 else []:
        rows.append([name, *(cell(r["categories"][name], r.get("intervals", {}).get(name)) for r in teachers)])
    print_table(rows)
    print("\nRationality: 0 is guessing, below 0 is worse. Any intervals are 90%.")
    print_table([[f"{name} {rating['flag']}."] for name, rating in ratings.items() if rating.get("flag")])
