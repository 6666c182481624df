"""The README that goes with a saved model. It may be published, so it names no teacher and quotes no text."""

import os
import re
from collections.abc import Sequence
from typing import Any

import yaml

from dal_trl.models.cutting import is_trls_own, readout_model_of
from dal_trl.report.results import RunResult, TrainingResult
from dal_trl.report.wording import busiest, estimate_in_words, held_out_caveats, readout_in_words

MOST_TEACHERS = 20
WITH_SIGNALS = """\
from dal_trl import PessimisticReward

reward = PessimisticReward.from_pretrained(folder, signals=signals)  # the functions among them, by name
reward.rewards([prompt], [response])"""


def loading_example(model: Any, conversational: bool, is_merged: bool = False) -> str:
    """Python that scores one response without dal-trl, with whatever the saved files alone do not say."""
    is_stock = readout_model_of(model) is None
    if not is_stock:
        settings, scoring = "trust_remote_code=True", "reward = model.rewards(tokenizer, [prompt], [response])[0]"
    else:
        settings = f"num_labels=1, pad_token_id={model.config.get_text_config().pad_token_id}"
        turns = '[{"role": "user", "content": prompt}, {"role": "assistant", "content": response}]'
        plain = 'tokenizer(prompt + response + (tokenizer.eos_token or ""), return_tensors="pt")'
        chat = f'tokenizer.apply_chat_template({turns}, return_dict=True, return_tensors="pt")'
        scoring = f"inputs = {chat if conversational else plain}\n"
        scoring += "reward = model(inputs.input_ids, attention_mask=inputs.attention_mask).logits[0, 0]"
    code = "" if is_stock else ", trust_remote_code=True"
    # Older transformers open an adapter without its head, and say nothing.
    is_adapter = is_trls_own(model) and not is_merged and hasattr(model, "peft_config")
    settings += ", ignore_mismatched_sizes=True" if is_adapter else ""  # its base may have a head with more labels
    library, kind = ("peft", "AutoPeftModel") if is_adapter else ("transformers", "AutoModel")
    return (
        f"from {library} import {kind}ForSequenceClassification\nfrom transformers import AutoTokenizer\n\n"
        f"tokenizer = AutoTokenizer.from_pretrained(folder{code})\n"
        f"model = {kind}ForSequenceClassification.from_pretrained(folder, {settings})\n{scoring}"
    )


def model_card(
    result: RunResult, name: str, example: str, tags: Sequence[str] = (), dataset: str | None = None
) -> str:
    assert result.model is not None
    labelling = result.labelling
    base = result.model.model
    is_local = not base or os.path.isdir(base)
    header = {"library_name": "transformers", "tags": sorted({"dal-trl", "trl", "reward-trainer", *tags})}
    header |= ({} if is_local else {"base_model": base}) | ({"datasets": dataset} if dataset else {})
    facts = {
        "Base model": os.path.basename(os.path.normpath(base)) if is_local else base,
        "Trained weights": labelling.tune,
        "Read-out": readout_in_words(result.model.readout),
        "Strategy": labelling.strategy,
        "Label budget": labelling.label_budget,
        "Cost budget": labelling.cost_budget,
        "Labels": labelling.labels,
        "Spent": f"{labelling.spend:g}",
        "Pool": f"{labelling.pool_pairs} pairs",
        **(_accuracy_facts(result.training) if result.training else {}),
        "Signals": ", ".join(result.model.signals or {}) or None,
    }
    teachers = [
        (number, about["kind"], about["labels"], f"{about['spent']:g}", about["in_words"])
        for number, about in enumerate(busiest(labelling.teachers, MOST_TEACHERS).values(), 1)
    ]
    return "\n\n".join(
        [
            f"---\n{yaml.safe_dump(header)}---",
            f"# {_inert(name)}",
            "A reward model trained with dal-trl, on labels chosen by dual active learning (Liu, Shi and Sun, "
            "arXiv:2410.02504). `dal_trl.PessimisticReward.from_pretrained` gives rewards with their uncertainty. "
            + ("It uses signals, so it needs dal-trl:" if result.model.signals else "Without dal-trl:"),
            f"```python\n{example}\n```",
            _table(("Run", ""), [item for item in facts.items() if item[1] is not None]),
            "## Teachers"
            if len(teachers) == len(labelling.teachers)
            else f"## The busiest of {len(labelling.teachers)} teachers",
            _table(("Teacher", "Kind", "Labels", "Spent", "Notes"), teachers),
            "Labels from `local`, `openai` and `reward_model` teachers are model-labelled; "
            "`simulated` teachers are simulated.\n",
        ]
    )


def _accuracy_facts(training: TrainingResult) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    if training.eval_accuracy is not None:
        facts = {
            "Held-out pairs": training.eval_pairs,
            "Held-out accuracy": f"{training.eval_accuracy:.1%} (standard error {training.eval_accuracy_se:.1%})",
            "Held-out log-loss": f"{training.eval_log_loss:.3f}",
            "Accuracy of 'longer wins'": f"{training.length_baseline_accuracy:.1%}",
        }
    elif training.accuracy_estimate:
        facts["Accuracy, from the run's own labels"] = estimate_in_words(training.accuracy_estimate)
    return facts | {"Note": " ".join(held_out_caveats(training)) or None}


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *([_inert(str(cell)) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _inert(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|&!]", r"\\\g<0>", " ".join(text.split()))
