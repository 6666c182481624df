"""Flags and printing that several commands share."""

import argparse
import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dal_trl._files import replacing
from dal_trl.cli import COMMANDS
from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.formats.decoding import read_text
from dal_trl.errors import InputError

COLUMNS_HELP = "Other column names, as OURS=YOURS: --columns prompt=question chosen=good"
RUN_FILES = ("*.sqlite", "*.safetensors", "*config.json", "summary.json", "diagnostics.json", "tokenizer*", "tasks/*")
ANSWERS_HELP = "What the values of a label column mean: --answers 1=a 2=b"
SHAPE_HELP = "none reads a well-known set by dal-trl's own column names alone."
ENCODING_HELP = "The code page of a file that is not UTF-8, such as cp1251."


class Parser(argparse.ArgumentParser):
    """Takes `--config FILE.yaml` as TrlParser does, without the seconds that importing TRL costs."""

    def __init__(self, command: str, reads_file: bool = False) -> None:
        super().__init__(prog=f"dal-trl {command}", description=COMMANDS[command])
        self.add_argument("--config", help="A YAML file of flags; those on the command line win.")
        if reads_file:
            self.add_argument("--columns", nargs="+", action="extend", help=COLUMNS_HELP)
            self.add_argument("--encoding", help=ENCODING_HELP)
            self.add_argument("--answers", nargs="+", action="extend", help=ANSWERS_HELP)
            self.add_argument("--shape", choices=["auto", "none"], help=SHAPE_HELP)

    def read(self, argv: Sequence[str]) -> argparse.Namespace:
        args = self.parse_args(argv)
        if args.config:
            settings = read_config(args.config)
            for name in settings.keys() - vars(args).keys():
                raise InputError(f"{args.config}: unknown setting {name!r}. See {self.prog} --help.")
            self.set_defaults(**settings)
            args = self.parse_args(argv)
        if getattr(args, "output", None):
            _check_output(args)
        if "columns" in args:
            args.options = ReadOptions.from_flags(args.columns, args.encoding, args.answers, args.shape)
        return args


def _check_output(args: argparse.Namespace) -> None:
    """An output never takes the place of an input, or of a file that a run is made of."""
    output = Path(args.output)
    inputs = [Path(name) for name in (getattr(args, "file", None), args.config) if name]
    for run in [args.run] if getattr(args, "run", None) else getattr(args, "runs", []):
        inputs += [file for pattern in RUN_FILES for file in Path(run).glob(pattern)]
    if output.exists() and any(file.exists() and output.samefile(file) for file in inputs):
        raise InputError(f"--output {output} would overwrite a file that this command reads. Give another name.")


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
    print(json.dumps(content, indent=2))


def write_lines(records: Iterable[dict[str, Any]], output: str | None = None) -> None:
    """JSON Lines, to stdout or to a file. ASCII, so that no terminal's or pipe's encoding can spoil it."""
    lines = (json.dumps(record) + "\n" for record in records)
    if output is None:
        sys.stdout.writelines(lines)
        return
    with replacing(output) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.writelines(lines)


def print_table(rows: Sequence[Sequence[Any]]) -> None:
    """Aligned columns. Control characters in users' names are not sent to the terminal."""
    cells = [["".join(c if c.isprintable() else " " for c in str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
