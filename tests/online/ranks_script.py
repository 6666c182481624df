"""Each of two processes has one response to every prompt, so no pair can be made without the other's."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

from dal_trl.online import window
from tests.online.test_active_reward import active, batch

window.MOST_HELD = 8
window.KEPT = 4
model, folder = sys.argv[1:]
reward, heads = active(model, folder, label_budget=20, wait=False), []
rank = reward.args.process_index
for number in range(2000):
    prompts, completions = (part[rank::6] for part in batch(number))
    reward(prompts, completions, trainer_state=SimpleNamespace(global_step=number, max_steps=20))
    heads.append(reward.frozen.rewards(*batch(999)).lower.tolist())
    if reward.figures["labels"] == 20:
        break
assert reward.frozen.head.whitening is not None
reward.save_model()
Path(folder, f"{rank}.json").write_text(json.dumps(heads))
