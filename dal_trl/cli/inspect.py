"""`dal-trl inspect FILE`."""

from dal_trl.cli.common import Parser, print_json
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.errors import InputError


def run(argv: list[str]) -> None:
    parser = Parser("inspect", reads_file=True)
    parser.add_data("Pairs, responses or votes.")
    args = parser.read(argv)
    found = read_pairs(args.source, args.options, need_text=False)
    if not found.records:
        cause = f"every row is skipped, such as {found.skipped[0]}" if found.skipped else "it is empty"
        raise InputError(f"{args.file} holds no pairs: {cause}. Check that it is the file you meant.")
    print_json(found.describe())
