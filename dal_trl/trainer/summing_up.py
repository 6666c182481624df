"""The files in which a run sums itself up when it finishes, or stops to wait."""

from functools import partial
from pathlib import Path
from typing import Any

from dal_trl._files import write_json
from dal_trl.report.run_files import DIAGNOSTICS_FILE, SUMMARY_FILE
from dal_trl.report.summary import diagnose, summarise
from dal_trl.trainer.rounds import Rounds
from dal_trl.trainer.run_data import RunData

SETTINGS = ("tune", "strategy", "seed", "label_budget", "cost_budget")


def sum_up(
    rounds: Rounds, data: RunData, log: list[dict[str, Any]], clusters: dict[str, list[str]], is_waiting: bool
) -> dict[str, Any]:
    """Every rank calls it, and gets the summary."""
    args, loop = rounds.args, rounds.loop
    facts = {
        "status": "waiting" if is_waiting else "finished",
        **{name: getattr(args, name) for name in SETTINGS},
        **rounds.measure(),
        "pool_pairs": data.pool.records.pair_count,
        "dropped_for_length": data.pool.dropped,
        "pairs_tokenised_alike": len(data.alike),
        "eval_pairs_with_a_pool_prompt": data.seen_prompts,
        "clusters": clusters,
        "rounds": [line for line in log if "log_det" in line],
    }
    summary = summarise(loop, data.held_out, rounds.link.model, facts)
    for name, content in ((DIAGNOSTICS_FILE, diagnose(loop, data.held_out)), (SUMMARY_FILE, summary)):
        loop.group.on_main(partial(write_json, Path(args.output_dir, name), content))
    return summary
