"""Categories for a pool that has none: k-means on its prompts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from dal_trl.data.records import Pair, plain_text
from dal_trl.design.arrays import Array

SKETCH_WIDTH = 256
TYPICAL_PROMPTS = 3


def prompt_features(prompts: Sequence[str], model: Any, tokenizer: Any) -> Array:
    """Unit vectors [n, <= 256]: the model's input embeddings, averaged with TF-IDF weights.

    They follow a prompt's subject, where the last token's state follows its ending, and need no forward pass.
    """
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.preprocessing import normalize

    tokens = [ids or [tokenizer.pad_token_id] for ids in tokenizer(list(prompts), add_special_tokens=False).input_ids]
    vectorizer = TfidfVectorizer(analyzer=list, sublinear_tf=True, dtype=np.float32)
    weights = vectorizer.fit_transform(tokens)
    table = model.get_input_embeddings().weight.detach()
    used = torch.tensor(vectorizer.get_feature_names_out().tolist(), device=table.device)
    embeddings = table[used].float().cpu().numpy()
    if embeddings.shape[1] > SKETCH_WIDTH:
        embeddings = embeddings @ np.random.default_rng(0).standard_normal((table.shape[1], SKETCH_WIDTH), np.float32)
    features = normalize(weights @ embeddings)
    return normalize(features - features.mean(0))


def cluster_prompts(
    pairs: Sequence[Pair], model: Any, tokenizer: Any, count: int, seed: int, saved: Mapping[str, str | None]
) -> tuple[list[str], dict[str, list[str]]]:
    """Each pair's cluster, and a few typical prompts of each cluster.

    Pairs in `saved` keep their cluster, and new ones join the nearest, so a run's categories never shift.
    """
    from sklearn.cluster import KMeans
    from sklearn.metrics import pairwise_distances_argmin

    places: dict[str, int] = {}
    prompt_of = [places.setdefault(plain_text(pair.prompt), len(places)) for pair in pairs]
    prompts = list(places)
    features = prompt_features(prompts, model, tokenizer)
    assigned = {place: saved[pair.id] for pair, place in zip(pairs, prompt_of, strict=True) if saved.get(pair.id)}
    if not assigned:
        count = min(count, len(np.unique(features, axis=0)))
        found = KMeans(count, n_init=4, random_state=seed % 2**32).fit_predict(features)
        assigned = {place: f"cluster-{cluster}" for place, cluster in enumerate(found)}
    names = sorted({str(name) for name in assigned.values()})
    members = [np.array([place for place, own in assigned.items() if own == name]) for name in names]
    centres = np.array([features[group].mean(0) for group in members])
    nearest = pairwise_distances_argmin(features, centres)
    typical = {
        name: [
            prompts[place].strip()[:200] for place in group[np.argsort(-features[group] @ centre)[:TYPICAL_PROMPTS]]
        ]
        for name, group, centre in zip(names, members, centres, strict=True)
    }
    return [assigned.get(place) or names[nearest[place]] for place in prompt_of], typical
