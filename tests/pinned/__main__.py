"""`python -m tests.pinned COMMIT` compares the working tree with that commit. `--record FILE` is one half of that."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.pinned.comparing import differences, plain

ROOT = Path(__file__).resolve().parents[2]
SEEDS = (0, 1)


def record(file):
    from tests import tiny
    from tests.pinned import jobs, learners

    found = {f"{name}, seed {seed}": learners.record(name, seed) for name in learners.SETTINGS for seed in SEEDS}
    for name, job in jobs.JOBS.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            os.environ["DAL_TRL_CACHE"] = str(Path(folder, "cache"))
            tiny.save_model("base", layers=4)
            found[name] = job()
    file.write_text(json.dumps(plain(found)))


def start_recording(package_root, file):
    """In a process that imports `dal_trl` from `package_root`, and the scenarios from the working tree."""
    path = os.pathsep.join([str(package_root), str(ROOT)])
    variables = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1", "HF_HUB_OFFLINE": "1"}
    command = [sys.executable, "-P", "-m", "tests.pinned", "--record", str(file)]
    with file.with_suffix(".log").open("w") as log:
        return subprocess.Popen(command, env=variables, stdout=log, stderr=log)


def compare_with(commit, folder):
    archive = subprocess.run(["git", "archive", commit, "dal_trl"], cwd=ROOT, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", str(folder)], input=archive, check=True)
    files = {folder: folder / "before.json", ROOT: folder / "after.json"}
    processes = {file: start_recording(root, file) for root, file in files.items()}
    for file in [file for file, process in processes.items() if process.wait()]:
        sys.exit(file.with_suffix(".log").read_text()[-4000:])
    before, after = (json.loads(file.read_text()) for file in files.values())
    found = list(differences(before, after))
    print(*found, f"{len(found)} values differ from those of {commit}, in {len(before)} scenarios.", sep="\n")
    sys.exit(bool(found))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--record", type=Path)
    args = parser.parse_args()
    if args.record:
        record(args.record.resolve())
    else:
        with tempfile.TemporaryDirectory() as scratch:
            compare_with(args.commit, Path(scratch))
