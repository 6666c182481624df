"""GRPO with a WinRateCallback, on each of several processes: ranks_script.py MODEL FOLDER."""

import json
import sys
from pathlib import Path

from dal_trl import Teacher, WinRateCallback
from tests.ranking.test_callback import grpo, person

folder = Path(sys.argv[2])
asked = []
trainer = grpo(sys.argv[1], folder)
teachers = [Teacher("person", lambda pairs: asked.extend(pairs) or person(pairs))]
trainer.add_callback(WinRateCallback(trainer, teachers, label_budget=16, prompts=folder / "prompts.jsonl"))
trainer.train()
found = {"best": trainer.state.best_metric, "asked": len(asked)}
(folder / f"rank-{trainer.args.process_index}.json").write_text(json.dumps(found))
