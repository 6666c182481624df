"""The learner on tensors, over a spread of settings."""

import numpy as np
import torch
from scipy import sparse

from dal_trl import DualActiveLearner, Responses

PAIRS = 300
WIDTH = 8
TEACHERS = 3
JUDGES = {"trusted": [True, False, False], "cost": [1, 0.05, 0.1]}
TWO_TRUSTED = {"trusted": [True, True, False], "cost": [1, 2, 0.05]}
KNOWN = {"rationality": [[2, 0.5], [0.5, 2], [1, 1]]}
STRATEGIES = ("dual", "conversation", "teacher", "best_teacher", "apo", "linear", "random")
# Keys that start with `with_` shape the world, and the others are the learner's arguments.
SETTINGS = {
    **{f"known table, {name}": KNOWN | {"strategy": name, "initial_design": 10} for name in STRATEGIES},
    **{f"judges, {name}": JUDGES | {"strategy": name} for name in STRATEGIES},
    "the paper's batch": KNOWN | {"batch": "top_k", "initial_design": 0},
    "I-optimal": KNOWN | {"criterion": "i_optimal", "focus": 0.3, "repeats": "always"},
    "learned table": {"random_share": 0.5},
    "one known teacher": {"rationality": [1, np.nan, np.nan], "repeats": "never", "capacity": [20, None, None]},
    "given prior": {"prior_precision": 2.0, "prior_mean": np.full(WIDTH, 0.1), "feature_scale": np.arange(1, 9)},
    "wide and fast": {"exact": False, "with_width": 100, "initial_design": 10},
    "wide, with judges": JUDGES | {"with_width": 100},
    "gold": {"with_gold": True},
    "gold beside the trusted": {"with_gold": True, "trusted": [True] * 3},
    "two trusted": TWO_TRUSTED,
    "signals": {"signal_columns": [0, 0, 0, 0, 0, 1, 1, 2]},
    "signals and judges": JUDGES | {"signal_columns": [0, 0, 0, 0, 0, 1, 1, 2]},
    "a crowd": JUDGES | {"with_sparse_votes": True},
    "n responses": {"with_responses": True},
    "tuned": JUDGES | {"tuned": True, "with_new_features": True},
    "tuned, learned table": {"tuned": True, "with_new_features": True},
    "labels": JUDGES | {"goal": "labels"},
    "labels, nobody trusted": {"goal": "labels"},
    "labels, with gold": TWO_TRUSTED | {"goal": "labels", "with_gold": True},
    "labels, n responses": JUDGES | {"goal": "labels", "with_responses": True},
    "a promise": JUDGES | {"goal": "labels", "max_error": 0.15, "with_rounds": 40},
    "a promise, not yet kept": TWO_TRUSTED | {"goal": "labels", "max_error": 0.05, "copies": np.arange(PAIRS) % 3 + 1},
}


def features(rng, width, has_responses):
    """What the learner is given, and z."""
    if not has_responses:
        z = rng.normal(size=(PAIRS, width))
        return torch.from_numpy(z), z
    responses = rng.normal(size=(PAIRS // 6, 4, width))
    a, b = np.triu_indices(4, 1)
    z = (responses[:, b] - responses[:, a]).reshape(PAIRS, width)
    return Responses(torch.from_numpy(responses.reshape(-1, width)), [4] * len(responses)), z


def answers_to(rng, margin, style, categories):
    """The second teacher likes length and gives probabilities. The third is good in one category. Some are ties."""
    noise = rng.logistic(size=(PAIRS, TEACHERS))
    answers = np.column_stack(
        [
            3 * margin + noise[:, 0] > 0,
            1 / (1 + np.exp(-(margin + style + noise[:, 1]))),
            2 * margin * categories + noise[:, 2] > 0,
        ]
    )
    answers[rng.random(answers.shape) < 0.05] = 0.5
    return answers


def record(name, seed):
    settings = SETTINGS[name]
    rng = np.random.default_rng(seed)
    given, z = features(rng, settings.get("with_width", WIDTH), settings.get("with_responses"))
    margin = z[:, 0] + z[:, 5] + 0.5 * rng.normal(size=PAIRS)
    style = z[:, 1] + rng.normal(size=PAIRS)
    categories = rng.integers(2, size=PAIRS)
    answers = answers_to(rng, margin, style, categories)
    passes = rng.random(answers.shape) < 0.03
    arguments = {key: value for key, value in settings.items() if not key.startswith("with_")}
    if settings.get("with_gold"):
        arguments["gold"] = np.where(np.arange(PAIRS) % 10 == 0, margin > 0, np.nan)
    if settings.get("with_sparse_votes"):
        arguments["available"] = sparse.csr_array(rng.random(answers.shape) < 0.5)
    learner = DualActiveLearner(given, categories, num_teachers=TEACHERS, seed=seed, style=style, **arguments)

    picks = []
    for round_number in range(settings.get("with_rounds", 5)):
        held = learner.query(3, allow_fewer=True)
        count = learner.round_size(120 if round_number == 0 and seed % 2 else 25)
        query = learner.query(count, max_cost=14 if round_number == 2 else None, allow_fewer=True)
        learner.release(held.pairs, held.teachers)
        pairs = query.pairs.numpy()
        teachers = query.teachers.numpy()
        picks.append([pairs, teachers])
        is_pass = passes[pairs, teachers]
        learner.decline(pairs[is_pass], teachers[is_pass])
        learner.update(
            pairs[~is_pass], teachers[~is_pass], answers[pairs, teachers][~is_pass], margin=0.1 * (seed % 2)
        )
        if round_number == 2 and settings.get("with_new_features"):
            z = z + 0.3 * rng.normal(size=z.shape)
            learner.set_features(z)
    return {"picks": picks, **results(learner, z)}


def results(learner, z):
    found = {"verdicts": learner.verdicts(), "lagging": learner.out_of_sample_margins()}
    learner.catch_up()
    names = ["theta", "rationality", "rationality_std", "flagged_teachers", "prior_precision", "log_det", "loss"]
    found |= {name: getattr(learner, name) for name in [*names, "random_pairs", "cheapest_trusted_cost"]}
    calls = ["label_error", "best_judge_error", "promise", "rationality_interval", "training_targets"]
    found |= {name: getattr(learner, name)() for name in calls}
    labelled = learner.labelled_pairs
    findings = learner.findings
    return found | {
        "posterior": learner.posterior.std(torch.from_numpy(z[:5])),
        "quick_posterior": learner.quick_posterior().std(torch.from_numpy(z[:5])),
        "verdicts_on": learner.verdicts_on(labelled),
        "theta_from": learner.theta_from(np.arange(learner.num_labels) % 3 > 0),
        "refitted": learner.refitted(z[labelled]).theta,
        "centred": learner.centred_theta(torch.from_numpy(z[: learner.num_labels]), 0.01),
        "findings": [findings.without_own_vote(), findings.unseen(labelled), findings.gain_from_doubling()],
    }
