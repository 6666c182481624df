"""Two processes share three groups, so each has a half of the second."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

from tests.online.test_active_reward import batch
from tests.online.test_groups import Judge, active

model, folder = sys.argv[1:]
judge = Judge()
reward = active(model, folder, judge, ask_share=1)
rank = reward.args.process_index
prompts, completions = (part[9 * rank : 9 * (rank + 1)] for part in batch(0))
rewards = reward(prompts, completions, trainer_state=SimpleNamespace(global_step=0, max_steps=1))
reward.save_model()
Path(folder, f"{rank}.json").write_text(json.dumps({"rewards": rewards, "responses": judge.responses}))
