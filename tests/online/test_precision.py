"""The config's precision reaches the model under an online reward, and not its head."""

import numpy as np
import pytest
import torch

from dal_trl import PessimisticReward
from dal_trl.models.precision import autocast_as_trained
from tests.online.test_active_reward import active, batch, step, teacher


def dtypes_computed_by(reward):
    """Of the outputs of the backbone's linear layers, for one batch."""
    found = set()
    layers = [module for name, module in reward.model.named_modules() if name.endswith("q_proj")]
    hooks = [layer.register_forward_hook(lambda _, __, output: found.add(output.dtype)) for layer in layers]
    reward.rewards(*batch(999))
    for hook in hooks:
        hook.remove()
    return found


def after_some_steps(model, folder, **settings):
    reward = active(model, folder, [teacher()[0]], **settings)
    for number in range(4):
        step(reward, number, 4)
    return reward


@pytest.mark.parametrize("readout", ["middle", "last"])
def test_bf16_halves_the_backbone_and_the_saved_run_gives_the_same_rewards(deep, tmp_path, readout):
    reward = after_some_steps(deep, tmp_path, bf16=True, readout=readout)
    assert reward.frozen.model.get_input_embeddings().weight.dtype == torch.bfloat16
    assert dtypes_computed_by(reward.frozen) == {torch.bfloat16}

    reward.save_model()
    loaded = PessimisticReward.from_pretrained(tmp_path)
    assert loaded.posterior.theta.dtype == torch.float64
    assert loaded.posterior.metadata["autocast"] == "bfloat16"
    assert dtypes_computed_by(loaded) == {torch.float32}
    rewards = [one.rewards(*batch(999)).mean.numpy() for one in (loaded, reward.frozen)]
    assert np.corrcoef(rewards)[0, 1] > 0.99


def test_a_dtype_that_is_asked_for_is_kept(deep, tmp_path):
    reward = after_some_steps(deep, tmp_path, bf16=True, model_init_kwargs={"dtype": "float32"})
    assert reward.frozen.model.get_input_embeddings().weight.dtype == torch.float32


@pytest.mark.parametrize(("bf16", "computed"), [(True, torch.bfloat16), (False, torch.float32)])
def test_a_saved_run_follows_the_config_and_its_weights_are_not_rounded(middle_run, tmp_path, bf16, computed):
    reward = after_some_steps(middle_run, tmp_path, bf16=bf16)
    assert reward.frozen.model.get_input_embeddings().weight.dtype == torch.float32
    assert dtypes_computed_by(reward.frozen) == {computed}


def test_only_an_accelerator_scores_in_the_precision_of_training():
    assert autocast_as_trained({"autocast": "float16"}, torch.device("cuda")) == torch.float16
    assert autocast_as_trained({"autocast": "float16"}, torch.device("cpu")) is None
    assert autocast_as_trained({}, torch.device("cuda")) is None
