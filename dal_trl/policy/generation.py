"""Best-of-n as a policy: generate n, return the pessimistic choice."""

from collections.abc import Sequence
from typing import Any

from tqdm.auto import tqdm

from dal_trl._models import load_causal_lm
from dal_trl.data.records import Text, plain_text
from dal_trl.errors import InputError
from dal_trl.features.encoding import Template, template_arguments
from dal_trl.features.templates import mend_template
from dal_trl.policy.reward import PessimisticReward, templates_for


class Sampler:
    """n responses for each prompt from a causal LM, or its name or folder.

    `generation` goes to `generate`. A conversation is answered with a list of one message, a string with a string.
    """

    def __init__(self, model: Any, n: int = 8, tokenizer: Any = None, **generation: Any) -> None:
        if n < 1:
            raise InputError(f"`n` must be 1 or more, got {n}.")
        self.model, self.tokenizer = load_causal_lm(model, tokenizer)
        if self.tokenizer.chat_template:
            mend_template(self.tokenizer)
        self.n = n
        pad = self.tokenizer.eos_token_id if self.tokenizer.pad_token_id is None else self.tokenizer.pad_token_id
        self.generation = {"do_sample": True, "max_new_tokens": 128, "pad_token_id": pad} | generation

    def candidates(self, prompts: Sequence[Text], **template: Any) -> list[list[Text]]:
        if isinstance(prompts, str):
            raise InputError("Give a list of prompts, not one string.")
        templates = templates_for(len(prompts), **template)
        bar = tqdm(prompts, desc="Generating", leave=False, delay=2)
        return [self._sample(prompt, own) for prompt, own in zip(bar, templates, strict=True)]

    def _sample(self, prompt: Text, template: Template) -> list[Text]:
        if isinstance(prompt, str) or not self.tokenizer.chat_template:
            inputs = self.tokenizer(plain_text(prompt), return_tensors="pt")
        else:
            inputs = self.tokenizer.apply_chat_template(
                prompt,
                add_generation_prompt=True,
                return_dict=True,
                return_tensors="pt",
                **template_arguments(template),
            )
        ids = inputs["input_ids"].to(self.model.device)
        output = self.model.generate(
            input_ids=ids, attention_mask=ids.new_ones(ids.shape), num_return_sequences=self.n, **self.generation
        )
        # Decoded with the prompt and then cut: alone, a completion would lose its leading space.
        start = self.tokenizer.decode(ids[0], skip_special_tokens=True)
        texts = [
            whole[len(start) :]
            if (whole := self.tokenizer.decode(sequence, skip_special_tokens=True)).startswith(start)
            else self.tokenizer.decode(sequence[ids.shape[1] :], skip_special_tokens=True)
            for sequence in output
        ]
        return [text if isinstance(prompt, str) else [{"role": "assistant", "content": text}] for text in texts]


class BestOfNPolicy(Sampler):
    """Samples n, and returns the pessimistic choice. Its tokenizer need not be the reward's."""

    def __init__(
        self, model: Any, reward: PessimisticReward, n: int = 8, tokenizer: Any = None, **generation: Any
    ) -> None:
        super().__init__(model, n, tokenizer, **generation)
        self.reward = reward

    def __call__(self, prompts: Sequence[Text], **template: Any) -> list[Text]:
        """`template` is as for `PessimisticReward`, and reaches the policy's chat template too."""
        candidates = self.candidates(prompts, **template)
        best = self.reward.best_of_n(prompts, candidates, **template)
        return [options[index] for options, index in zip(candidates, best, strict=True)]

    generate = __call__


def least_sure(
    reward: PessimisticReward,
    prompts: Sequence[Text],
    candidates: Sequence[Sequence[Text]],
    count: int,
    **template: Any,
) -> list[int]:
    """The `count` prompts among whose candidates the reward's mean standard deviation is largest, in their order."""
    features = reward.candidate_features(prompts, candidates, **template)
    doubt = [float(reward.posterior.std(block - block.mean(0)).mean()) for block in features]
    return sorted(sorted(range(len(doubt)), key=doubt.__getitem__, reverse=True)[:count])
