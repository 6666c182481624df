"""Flags and printing that several commands share."""

import argparse
import codecs
import copy
import glob
import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dal_trl._files import check_can_create, readable_json, write_json_lines
from dal_trl.cli import COMMANDS
from dal_trl.cli.model_flags import truth
from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.formats.decoding import read_text
from dal_trl.data.formats.rows import load_split
from dal_trl.errors import InputError

COLUMNS_HELP = "Other column names, as OURS=YOURS: --columns prompt=question chosen=good"
RUN_FILES = (
    "*.sqlite",
    "*.safetensors",
    "*config.json",
    "summary.json",
    "diagnostics.json",
    "ranking.json",
    "tokenizer*",
    "tasks/*",
    "*verdicts.jsonl",
)
ANSWERS_HELP = "What the values of a label column mean: --answers 1=a 2=b"
PLAIN_CSV_HELP = "For a CSV that is meant for training: put no apostrophe before cells that start with =, +, - or @."
SHAPE_HELP = "none reads a well-known set by dal-trl's own column names alone."
ENCODING_HELP = "The code page of a file that is not UTF-8, such as cp1251."


class Parser(argparse.ArgumentParser):
    """Takes `--config FILE.yaml` as TrlParser does, without the seconds that importing TRL costs."""

    def __init__(self, command: str, reads_file: bool = False) -> None:
        super().__init__(prog=f"dal-trl {command}", description=COMMANDS[command], formatter_class=_WithDefaults)
        self.add_argument("--config", help="A YAML file of flags; those on the command line win.")
        if reads_file:
            self.add_argument("--columns", nargs="+", action="extend", help=COLUMNS_HELP)
            self.add_argument("--encoding", help=ENCODING_HELP)
            self.add_argument("--answers", nargs="+", action="extend", help=ANSWERS_HELP)
            self.add_argument("--shape", choices=["auto", "none"], help=SHAPE_HELP)

    def add_data(self, meaning: str) -> None:
        """Every way of naming data that `train` has. `read` puts the data in `source`."""
        self.add_argument("file", nargs="?", help=f"{meaning} A file, a saved dataset or a name on the hub.")
        self.add_argument("--dataset_name", help="The file or dataset, given as a flag instead.")
        self.add_argument("--dataset_config", help="The name of its configuration on the hub.")
        self.add_argument("--dataset_train_split", default="train", help="The split that is read.")
        self.add_argument(
            "--dataset_streaming", nargs="?", const=True, type=truth, help="Read the dataset as a stream."
        )
        self.add_argument("--max_pool_size", type=int, default=100_000, help="How many rows of a stream are read.")

    def read(self, argv: Sequence[str], loads: bool = True) -> argparse.Namespace:
        args = self.parse_intermixed_args(argv)
        if args.config:
            settings = read_config(args.config)
            for name in settings.keys() - vars(args).keys():
                raise InputError(f"{args.config}: unknown setting {name!r}. See {self.prog} --help.")
            self.set_defaults(**settings)
            args = self.parse_intermixed_args(argv)
        if "dataset_name" in args:
            args.file = args.file or args.dataset_name or self.error("give a file, or --dataset_name")
            args.source = load_source(args) if loads else None
        if getattr(args, "output", None):
            _check_output(args)
        if "columns" in args:
            args.options = ReadOptions.from_flags(args.columns, args.encoding, args.answers, args.shape)
        return args


def load_source(args: argparse.Namespace) -> Any:
    source = load_split(args.file, args.dataset_train_split, args.dataset_config, bool(args.dataset_streaming))
    return source.take(args.max_pool_size) if args.dataset_streaming and hasattr(source, "take") else source


class _WithDefaults(argparse.HelpFormatter):
    def _format_action(self, action: argparse.Action) -> str:
        if action.option_strings and action.default not in (None, argparse.SUPPRESS) and action.default is not False:
            action = copy.copy(action)
            action.help = f"{action.help or ''} Default: %(default)s.".strip()
        return super()._format_action(action)


def _check_output(args: argparse.Namespace) -> None:
    """An output never takes the place of an input, or of a file that a run is made of, and can be written."""
    output = Path(args.output)
    inputs = [
        Path(name) for flag in ("file", "config", "teachers", "existing_labels") if (name := getattr(args, flag, None))
    ]
    own = getattr(args, "run", None) or getattr(args, "output_dir", None)
    runs = [Path(run).resolve() for run in ([own] if own else getattr(args, "runs", []))]
    patterns = [f"{glob.escape(str(run))}/{pattern}" for run in runs for pattern in RUN_FILES]
    is_of_a_run = any(output.resolve().match(pattern) for pattern in patterns) or output.resolve() in runs
    if is_of_a_run or (output.exists() and any(file.exists() and output.samefile(file) for file in inputs)):
        raise InputError(f"--output {output} would overwrite a file that this command reads. Give another name.")
    check_can_create(output)


def read_config(path: str) -> dict[str, Any]:
    import yaml

    try:
        settings = yaml.safe_load(read_text(Path(path)))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(settings, dict):
        raise InputError(f"{path} must map flags to values, as in `label_budget: 500`.")
    return settings


def print_json(content: Any) -> None:
    print(_for_stdout(content, indent=2))


def write_lines(records: Iterable[dict[str, Any]], output: str | None = None) -> None:
    """JSON Lines, to stdout or to a file."""
    if output is None:
        sys.stdout.writelines(_for_stdout(record) + "\n" for record in records)
    else:
        write_json_lines(output, records)


def _for_stdout(content: Any, indent: int | None = None) -> str:
    """JSON, which is escaped to ASCII where the terminal's or the pipe's encoding could spoil it."""
    text = readable_json(content, indent)
    is_utf8 = codecs.lookup(sys.stdout.encoding or "utf-8").name == "utf-8"
    return text if is_utf8 else json.dumps(json.loads(text), indent=indent)


def print_table(rows: Sequence[Sequence[Any]]) -> None:
    """Aligned columns. Control characters in users' names are not sent to the terminal."""
    cells = [["".join(c if c.isprintable() else " " for c in str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
