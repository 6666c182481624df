"""Small policies with a true reward, on which two cores can run GRPO. Every model comes from the hub."""

import tempfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from transformers import AutoModel, AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer, set_seed

from dal_trl.data.records import plain_text
from recipes.benchmarks.shared_trunk import SharedTrunk, blocks_of

TUNED_BLOCKS = 2
SUBJECTS = "hotel movie food service book concert room trip game show weather class phone album hike meeting".split()


class Task:
    """r = tanh(score / 5) + 0.7 min(f - least, 0) - 4 max(q - 0.15, 0).

    f is the mean log-probability of the response under the untuned policy, and q the share of its tokens that repeat.
    The policy keeps the first `vocabulary` tokens for its responses, and only its last two blocks are tuned.
    """

    backbone: str
    judge: str
    prompts: list[Any]
    least_fluency: float
    tokens, vocabulary, learning_rate = 12, 6000, 3e-4
    steps, prompts_a_step, labels = 48, 6, 300
    scorer_class: Any = AutoModelForSequenceClassification

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.tokenizer = AutoTokenizer.from_pretrained(self.backbone, padding_side="left")
        self._untuned = AutoModelForCausalLM.from_pretrained(self.backbone, dtype=torch.float32).eval()
        self._cut_vocabulary()
        # TRL loads the reference policy from the policy's own folder.
        self._untuned.save_pretrained(self._folder.name)
        self.trunk = SharedTrunk(TUNED_BLOCKS)
        self.trunk.serve(self._untuned)
        self._scorer = self.scorer_class.from_pretrained(self.judge).eval()
        self._rewards: dict[tuple[str, str], float] = {}
        self._scorers_tokenizer = AutoTokenizer.from_pretrained(self.judge)

    def policy(self) -> Any:
        policy = AutoModelForCausalLM.from_pretrained(self._folder.name).requires_grad_(False)
        blocks_of(policy)[-TUNED_BLOCKS:].requires_grad_(True)
        return policy

    @torch.no_grad()
    def samples(self, seed: int, count: int) -> list[dict[str, Any]]:
        """The untuned policy's, as a pool."""
        set_seed(seed)
        rows = []
        for prompt in self.prompts:
            ids = torch.tensor([self._opening(prompt)] * count)
            settings = {"do_sample": True, "top_k": 0, "max_new_tokens": self.tokens}
            found = self._untuned.generate(ids, attention_mask=torch.ones_like(ids), **settings)[:, ids.shape[1] :]
            texts = self.tokenizer.batch_decode(found, skip_special_tokens=True)
            turns = [[{"role": "assistant", "content": text}] for text in texts]
            rows.append({"prompt": prompt, "responses": texts if isinstance(prompt, str) else turns})
        return rows

    def reward(self, prompts: Sequence[Any], completions: Sequence[Any]) -> np.ndarray:
        keys = list(zip(map(str, prompts), map(plain_text, completions), strict=True))
        if new := {key: prompt for key, prompt in zip(keys, prompts, strict=True) if key not in self._rewards}:
            self._rewards.update(zip(new, self._reward(list(new.values()), [text for _, text in new]), strict=True))
        return np.array([self._rewards[key] for key in keys])

    @torch.no_grad()
    def _reward(self, prompts: list[Any], texts: list[str]) -> np.ndarray:
        openings = [self._opening(prompt) for prompt in prompts]
        responses = [self._known(self.tokenizer(text or ".", add_special_tokens=False).input_ids) for text in texts]
        whole = [torch.tensor(opening + response) for opening, response in zip(openings, responses, strict=True)]
        ids = torch.nn.utils.rnn.pad_sequence(whole, batch_first=True)
        mask = torch.nn.utils.rnn.pad_sequence(list(map(torch.ones_like, whole)), batch_first=True)
        chances = self._untuned(ids, mask).logits[:, :-1].log_softmax(-1).gather(2, ids[:, 1:, None])[..., 0]
        fluency = [
            float(row[len(o) - 1 : len(w) - 1].mean()) for row, o, w in zip(chances, openings, whole, strict=True)
        ]
        repeated = np.array([1 - len(set(response)) / len(response) for response in responses])
        found = np.tanh(self.score(list(map(plain_text, prompts)), texts) / 5)
        return found + 0.7 * np.minimum(np.array(fluency) - self.least_fluency, 0) - 4 * np.maximum(repeated - 0.15, 0)

    def score(self, prompts: list[str], responses: list[str]) -> np.ndarray:
        raise NotImplementedError

    def _opening(self, prompt: Any) -> list[int]:
        if isinstance(prompt, str):
            return self.tokenizer(prompt).input_ids
        return self.tokenizer.apply_chat_template(prompt, add_generation_prompt=True, return_dict=False)

    def _known(self, ids: list[int]) -> list[int]:
        """Decoded text may be split anew, into a token that the policy lacks. A rare one stands in."""
        return [min(one, self.vocabulary - 1) for one in ids]

    def _cut_vocabulary(self) -> None:
        self._untuned.resize_token_embeddings(self.vocabulary)
        if (self.tokenizer.eos_token_id or 0) >= self.vocabulary:
            self.tokenizer.eos_token = self.tokenizer.bos_token = self.tokenizer.convert_ids_to_tokens(188)  # NUL
        self.tokenizer.pad_token = self.tokenizer.pad_token or self.tokenizer.eos_token
        for config in (self._untuned.config, self._untuned.generation_config):
            config.eos_token_id, config.pad_token_id = self.tokenizer.eos_token_id, self.tokenizer.pad_token_id
            config.bos_token_id = self.tokenizer.bos_token_id
        self.prompts = [prompt for prompt in self.prompts if max(self._opening(prompt)) < self.vocabulary]


class Sentiment(Task):
    """DistilGPT2 goes on from openings such as "The hotel was". The score is the margin of a sentiment classifier."""

    backbone, judge = "distilbert/distilgpt2", "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    prompts = [f"{word} {subject} was" for subject in SUBJECTS for word in ("The", "This", "Our", "My")]
    least_fluency = -3.5

    def score(self, prompts: list[str], responses: list[str]) -> np.ndarray:
        texts = [prompt + response for prompt, response in zip(prompts, responses, strict=True)]
        logits = self._scorer(**self._scorers_tokenizer(texts, padding=True, return_tensors="pt")).logits
        return (logits[:, 1] - logits[:, 0]).double().numpy()


class MixedTone(Sentiment):
    """Places and meals should be praised, and all else panned. A linear head on these features hardly sees that."""

    praised = {"hotel", "food", "service", "room", "trip", "weather", "hike", "class"}

    def score(self, prompts: list[str], responses: list[str]) -> np.ndarray:
        signs = [1 if prompt.split()[1] in self.praised else -1 for prompt in prompts]
        return super().score(prompts, responses) * signs


class Outdoors(Task):
    """SmolLM2 answers in a chat, for a teacher who loves the outdoors. The score is a sentence embedding's cosine."""

    backbone, judge = "HuggingFaceTB/SmolLM2-135M-Instruct", "sentence-transformers/all-MiniLM-L6-v2"
    prompts = [
        [{"role": "system", "content": "Be brief."}, {"role": "user", "content": f"{question} {time}?"}]
        for question in ("Where should I go", "What should I do", "What can we see", "Where can we meet")
        for time in ("today", "tomorrow", "on Sunday", "on Friday", "in May", "in June", "next", "after work")
    ]
    least_fluency, vocabulary, learning_rate, scorer_class = -3.0, 10000, 1e-3, AutoModel
    steps, prompts_a_step, labels = 32, 4, 150

    def score(self, prompts: list[str], responses: list[str]) -> np.ndarray:
        texts = ["A walk outdoors in nature, among trees, rivers and mountains.", *responses]
        batch = self._scorers_tokenizer(texts, padding=True, return_tensors="pt")
        states = (self._scorer(**batch).last_hidden_state * batch.attention_mask[..., None]).sum(1)
        # Scaled so that the untuned policy's rewards are about as spread as in `Sentiment`.
        return (60 * (torch.cosine_similarity(states[:1], states[1:]) - 0.17)).double().numpy()


TASKS: dict[str, type[Task]] = {"sentiment": Sentiment, "chat": Outdoors, "mixed": MixedTone}
