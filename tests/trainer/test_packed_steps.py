"""Gradient steps that run shared tokens once give what plain ones do."""

import pytest
import torch
from trl.trainer.reward_trainer import DataCollatorForPreference

from tests import tiny
from tests.helpers import trained

SETS = [
    {
        "prompt": row["prompt"] + " so" * (3 * n),
        "responses": [row["chosen"], row["rejected"], " so", " it is"],
        "scores": [3, 0, 1, 2],
    }
    for n, row in enumerate(tiny.rows(5))
]


def step(trainer, packs):
    trainer.args.pack_batches, tokens = packs, []
    hook = trainer.model.get_input_embeddings().register_forward_pre_hook(lambda _, ids: tokens.append(ids[0].numel()))
    trainer.model.train().zero_grad()
    loss = trainer.compute_loss(trainer.model, next(iter(trainer.get_train_dataloader())))
    loss.backward()
    hook.remove()
    return loss.detach(), [p.grad for p in trainer.model.parameters() if p.grad is not None], tokens[0]


@pytest.mark.parametrize(
    ("architecture", "tune", "readout"),
    [("gemma3_text", "lora", "middle"), ("gemma3_text", "full", "last"), ("llama", "lora", "last")],
)
def test_loss_and_gradients_are_the_plain_ones(architecture, tune, readout, tmp_path):
    base, sizes = tiny.save_model(tmp_path / "base", architecture, layers=4), {"label_budget": 14, "query_size": 14}
    trainer = trained(
        base,
        tmp_path,
        train_dataset=SETS,
        tune=tune,
        readout=readout,
        max_steps=1,
        per_device_train_batch_size=14,
        **sizes,
    )
    (*packed, few), (*plain, many) = step(trainer, True), step(trainer, False)
    torch.testing.assert_close(packed, plain, atol=2e-4, rtol=1e-3)
    assert few < many / 3 and any(gradient.any() for gradient in plain[1])


@pytest.mark.parametrize("change", ["swaps the sides", "masks a token"])
def test_a_users_collator_is_honoured(change, base, tmp_path):
    def collate(examples):
        batch = DataCollatorForPreference(0)(examples)
        if change == "swaps the sides":
            return {name: tensor.roll(len(examples), 0) for name, tensor in batch.items()}
        batch["attention_mask"][:, 2] = 0
        return batch

    trainer = trained(base, tmp_path, tune="full", data_collator=collate, label_budget=10, max_steps=1)
    torch.testing.assert_close(step(trainer, True)[:2], step(trainer, False)[:2], atol=2e-4, rtol=1e-3)
