"""Tiny real models, a tokenizer and pools, built without a network."""

import random
from pathlib import Path

import torch
from datasets import Dataset
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForMaskedLM, PreTrainedTokenizerFast

GOOD = "clear kind right helpful honest".split()
BAD = "rude wrong vague lazy false".split()
TOPICS = {"sea": "boat wave fish salt sail tide".split(), "farm": "cow barn hay plough hen goat".split()}
FILLER = "the a is of and to it so very quite what tell me about user assistant system : ? . A B".split()
SPECIAL = ["<pad>", "<eos>", "<bos>", "<unk>"]
WORDS = SPECIAL + GOOD + BAD + FILLER + [word for words in TOPICS.values() for word in words]
CHAT_TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}"
    "{% if m.role == 'system' %}{{ raise_exception('System role not supported') }}{% endif %}"
    "{{ m.role }} : {{ m.content }} {{ eos_token }} {% endfor %}{% if add_generation_prompt %}assistant : {% endif %}"
)
DECODER = {"num_key_value_heads": 1, "head_dim": 8}
ARCHITECTURES = {
    "gemma2": DECODER | {"sliding_window": 6},
    "gemma3_text": DECODER | {"sliding_window": 6, "layer_types": ["sliding_attention", "full_attention"]},
    "llama": DECODER,
    "qwen2": {"num_key_value_heads": 1},
    "mistral": DECODER | {"sliding_window": 6},
    "gpt2": {},
    "bert": {},
}


def tokenizer(words=WORDS, pad_token="<pad>", padding_side="right"):
    core = Tokenizer(models.WordLevel({word: id_ for id_, word in enumerate(words)}, unk_token="<unk>"))
    core.pre_tokenizer = pre_tokenizers.Whitespace()
    core.post_processor = processors.TemplateProcessing(single="<bos> $A", special_tokens=[("<bos>", 2)])
    tokens = {"bos_token": "<bos>", "eos_token": "<eos>", "unk_token": "<unk>", "pad_token": pad_token}
    return PreTrainedTokenizerFast(
        tokenizer_object=core, chat_template=CHAT_TEMPLATE, padding_side=padding_side, **tokens
    )


def byte_tokenizer(*more):
    """It tells any two texts apart. `more` are further tokens."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({token: id_ for id_, token in enumerate([*SPECIAL, *alphabet])}, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    found = PreTrainedTokenizerFast(tokenizer_object=core, pad_token="<pad>", eos_token="<eos>", bos_token="<bos>")
    found.add_tokens(list(more))
    return found


def save_model(folder, architecture="gemma3_text", seed=0, layers=2, **tokenizer_options):
    """A base model with no reward head."""
    torch.manual_seed(seed)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": layers, "num_attention_heads": 2}
    words = tokenizer_options.get("words", WORDS)
    ids = {"vocab_size": max(len(words), len(WORDS)), "pad_token_id": 0, "eos_token_id": 1, "bos_token_id": 2}
    own = {
        key: value * (layers // 2) if key == "layer_types" else value
        for key, value in ARCHITECTURES[architecture].items()
    }
    config = AutoConfig.for_model(architecture, initializer_range=0.2, **sizes, **ids, **own)
    kind = AutoModelForMaskedLM if architecture == "bert" else AutoModelForCausalLM
    kind.from_config(config).save_pretrained(folder)
    tokenizer(**tokenizer_options).save_pretrained(folder)
    return str(Path(folder))


def rows(count, seed=0, ids=True):
    """Pairs in which the chosen response ends on a good word and the rejected one on a bad word."""
    rng = random.Random(seed)

    def response(words):
        return " " + " ".join([*rng.choices(FILLER[:10], k=rng.randint(1, 4)), *rng.choices(words, k=2)])

    result = []
    for number in range(count):
        topic = rng.choice(list(TOPICS))
        prompt = "tell me about " + " ".join(rng.choices(TOPICS[topic], k=4)) + " ?"
        row = {"prompt": prompt, "chosen": response(GOOD), "rejected": response(BAD), "category": topic}
        result.append(row | ({"id": f"p{seed}-{number}"} if ids else {}))
    return result


def pool(count, seed=0):
    return Dataset.from_list(rows(count, seed))


def unlabelled(count, seed=0):
    result = []
    for number, row in enumerate(rows(count, seed)):
        sides = [row.pop("chosen"), row.pop("rejected")][:: 1 if number % 2 else -1]
        result.append(row | {"response_a": sides[0], "response_b": sides[1]})
    return result


def conversational(row):
    turns = {"prompt": "user", "chosen": "assistant", "rejected": "assistant"}
    return row | {key: [{"role": role, "content": row[key]}] for key, role in turns.items()}


def oracle(pairs):
    return ["b" if pair.response_b.split()[-1] in GOOD else "a" for pair in pairs]
