"""The `dal-trl` command: it parses arguments and prints. Results go to stdout, progress to stderr."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from dal_trl import __version__
from dal_trl._logs import show_progress
from dal_trl.errors import DalError, is_out_of_memory

COMMANDS = {
    "demo": "run the main job on a small model, with simulated teachers",
    "train": "train a reward model on the most informative labels; run it again to continue",
    "label-pool": "label or clean a file of pairs, with a measured error; run it again to continue",
    "rank": "say which policy is best, by its win rate against a baseline; run it again to continue",
    "inspect": "show what is read from a file of pairs or votes",
    "status": "show what is answered, still open and spent, by teacher",
    "labels": "print a run's labels as JSON Lines",
    "import": "take in people's answers",
    "release": "take back a teacher's outstanding tasks",
    "withdraw": "stop using a label, or let a passed pair be asked again",
    "keep": "go on using a teacher's labels after its rubric or model has changed",
    "report": "write a run's HTML report",
    "teachers": "rate teachers from votes already held",
    "compare": "replay a labelled file, to see whether dal-trl would pay on it",
    "score": "print rewards with their uncertainty",
    "best-of-n": "choose the candidate with the highest lower bound on its reward",
    "sample": "add a policy's responses to a pool, where the reward is least sure",
    "serve": "serve the reward over HTTP, for OpenRLHF, verl and others",
    "check": "try each path on this machine's devices, and print what a bug report needs",
}
NO_MEMORY = (
    "There is too little memory. Load the model with `--dtype bfloat16` or `--load_in_4bit`, or lower `max_length`, "
    "the batch size or the pool's size. Recorded answers are kept."
)


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="dal-trl", description="Dual active learning for TRL reward models.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(argv[:1]).command
    show_progress(os.environ.get("RANK", "0") == "0")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show is no crash
    module = {"import": "import_answers"}.get(command, command.replace("-", "_"))
    try:
        import_module(f"dal_trl.cli.{module}").run(argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:  # piped into `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except DalError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(
            NO_MEMORY
            if is_out_of_memory(error)
            else f"{error}. Check the path and the free disk space, then run again."
        )
    except Exception as error:
        if is_out_of_memory(error):
            return _fail(NO_MEMORY)
        if "No space left" not in str(error):  # safetensors and torch report it in their own types
            raise
        return _fail("The disk is full. Free some space and run the same command again: recorded answers are kept.")
    except KeyboardInterrupt:
        print("Interrupted. Recorded answers are kept; run the same command to go on.", file=sys.stderr)
        return 130
    return 0


def _fail(message: str) -> int:
    # A progress bar may have left the line unfinished.
    print(f"\ndal-trl: error: {message}", file=sys.stderr)
    return 2
