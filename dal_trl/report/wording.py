"""A run's figures in plain words."""

import math
from typing import Any

from dal_trl.data.records import OWN_LABELS
from dal_trl.design.rationality.screening import FEWEST_VOTES, SUSPECTED
from dal_trl.evaluation.accuracy import FEWEST_PROMPTS
from dal_trl.report.results import (
    Estimate,
    Labelling,
    OnlineResult,
    PoolResult,
    PromiseFigures,
    RunResult,
    TrainingResult,
)

# A 95% interval reaches this many standard errors to each side.
Z_95 = 1.96
FEW_LABELS = 30
# Selection stops asking a judge about where its worth meets its price, so only one well under that is given up.
WORTH_SLACK = 0.3
# Doubling the trusted labels pays if it is expected to add this much accuracy.
PAYING_GAIN = 0.015
NOT_PROMISED = "That is agreement with the trusted teachers, and not the truth: people also disagree with each other."
ONLY_AGREEMENT = (
    "With no gold and nobody trusted, the ratings measure only agreement: teachers who are wrong together rate best. "
    "Name whom to follow with --trusted, or add a `gold` column."
)
# Below this trust in the head, a policy learns mostly from the groups that were paid for.
RAISE_ASK_SHARE_BELOW = 0.25


def readout_in_words(readout: dict[str, Any] | None) -> str:
    if not readout or not readout["depth"]:
        return "The top layer, at the last token."
    place = "averaged over the response" if readout["pooling"] == "mean" else "at the last token"
    words = f"Layer {readout['layer']} of {readout['depth']}, {place}."
    if readout["length_term"]:
        gain = math.log(2) * readout["length_coefficient"]
        words += f" Length term: a response twice as long gains {gain:+.2f} in reward."
    return words


def teacher_in_words(about: dict[str, Any], labels: int, goal: str = "reward") -> str:
    """What a summary or a rating says of one teacher, beyond its figures. A label's worth is that for a reward."""
    sentences = [f"It {about['flag']}."] if about.get("flag") else []
    if about.get("taste") and labels < FEWEST_VOTES:
        return " ".join([*sentences, f"With {labels} of its labels in, it is too early to say how it is biased."])
    if (taste := about.get("taste")) and taste["agreement"] is None:
        return " ".join([*sentences, "Too few trusted labels are in to check it against."])
    if taste:
        basis = f"on {taste['shared_pairs']} shared pairs" if taste["shared_pairs"] else "as the model estimates it"
        span = " ({:.0%} to {:.0%})".format(*taste["interval"]) if "interval" in taste else ""
        sentences.append(f"It agrees with the trusted teachers {taste['agreement']:.0%} of the time{span}, {basis}.")
        leans = sorted(taste["leans"], key=taste["leans"].get, reverse=True)
        sentences.append(
            f"It is biased towards {' and '.join(leans)}."
            if leans
            else "It shows no bias by length, formatting or side."
        )
    if taste and goal == "reward":
        which = "One more of its labels is worth" if "labels" in about else "Apart from any bias, its label is worth"
        worth = f"{taste['worth']:.2g}" if taste["worth"] >= 0.001 else "under 0.001"
        sentences.append(f"{which} {worth} of a trusted teacher's.")
    if about.get("rests_on_weak_head"):
        sentences.append(
            "Its rating rests mostly on a weak head, so it may be far off. Gold or shared pairs would settle it."
        )
    if 0 < labels < FEW_LABELS and (about.get("rests_on_weak_head") or about.get("taste")):
        sentences.append(f"It has given only {labels} {'label' if labels == 1 else 'labels'}.")
    return " ".join(sentences)


def verdict(result: RunResult) -> list[str]:
    """How good the labels and the model are, and then the advice."""
    labelling = result.labelling
    if result.out_of_date:
        return [result.out_of_date]
    if not labelling.labels:
        return ["No label has come in yet, so there is no model to judge."]
    sentences = []
    if result.pool:
        sentences += _pool_labels(result.pool, labelling)
    if result.online:
        sentences.append(_held_out_agreement(result.online, labelling))
    if not (result.pool or result.model):
        sentences.append(f"The run has {labelling.labels} labels, and stopped before it measured what they give.")
    if result.training:
        sentences += [_accuracy(result.training, labelling), *held_out_caveats(result.training)]
    return sentences + _advice(result)


def _advice(result: RunResult) -> list[str]:
    """Whether to go on comes first, and whom to pay is said only as far as that allows."""
    sentences = []
    is_for_reward = result.labelling.goal != "labels"
    # In a pool, a judge's votes end with the pairs. So there is none to keep paying, though one may be worth dropping.
    is_done = not is_for_reward
    if result.training and not result.pool:
        pays, words = _whether_to_go_on(result.training, _what_would_help(result, result.training))
        is_done = not pays
        sentences.append(words)
    if result.labelling.nobody_is_trusted:
        return [*sentences, ONLY_AGREEMENT]
    return sentences + _whom_to_pay(result.labelling.teachers, is_for_reward, is_done)


def estimate_in_words(found: Estimate) -> str:
    return f"{found['value']:.0%} (90% interval {found['low']:.0%} to {found['high']:.0%})"


def held_out_caveats(training: TrainingResult) -> list[str]:
    trained_on = training.eval_pairs_trained_on or 0
    with_seen_prompt = (training.eval_pairs_with_a_pool_prompt or 0) - trained_on
    sentences = []
    if trained_on:
        sentences.append(f"{trained_on} held-out pairs were used in training, and are left out of the figures.")
    if with_seen_prompt > 0 and training.eval_accuracy is not None:
        sentences.append(
            f"{with_seen_prompt} held-out pairs have a prompt that is also in the pool, so it may be too high."
        )
    return sentences


def _pool_labels(pool: PoolResult, labelling: Labelling) -> list[str]:
    sentences = [*_rows_written(pool), _label_error(pool, labelling)]
    if judge := pool.best_judge_error:
        is_the_file = judge["teacher"] == OWN_LABELS
        whose = "The file's own labels" if is_the_file else f"The labels of the best judge ({judge['teacher']}) alone"
        sentences.append(f"{whose} would differ on {estimate_in_words(judge)}.")
    if pool.promise:
        return [*sentences, _promise(pool.promise, pool.label_error), NOT_PROMISED]
    if more_spend := pool.pool_labels["more_spend"]:
        count = round(pool.pool_labels["would_mend"])
        mended = f"about {count} labels" if count > 1 else "one label at most"
        sentences.append(f"Spending {more_spend:.3g} more would correct {mended}.")
    return sentences


def _rows_written(pool: PoolResult) -> list[str]:
    if "turned_round" not in pool.pool_labels:
        return []
    where = f"written to {pool.output}" if pool.output else "labelled"
    turned = f"{pool.pool_labels['turned_round']} turned round"
    left_out = sum(pool.left_out().values())
    return [f"{pool.pool_labels['rows']} rows are {where}, with {turned} and {left_out} left out."]


def _label_error(pool: PoolResult, labelling: Labelling) -> str:
    rows = pool.pool_labels["rows"]
    if error := pool.label_error:
        span = f"{error['value']:.1%} (90% interval {error['low']:.1%} to {error['high']:.1%})"
        basis = f", as measured on {error['labels']} random pairs" if error["high"] else ""
        if pool.pool_labels.get("has_n_responses"):
            return (
                f"Of all pairs of responses, {span} are ordered otherwise than the trusted teachers would say{basis}. "
                f"The {rows} rows that are written hold each prompt's best and worst, whose error is not measured."
            )
        return f"Of the pool's {rows} labels, {span} differ from what the trusted teachers would say{basis}."
    wrong = pool.pool_labels["expected_wrong"]
    cause = "nobody is trusted" if labelling.nobody_is_trusted else "too few random pairs have a trusted label"
    return (
        f"The error of the pool's {rows} labels cannot be measured, since {cause}. By the model's own account, which "
        f"can be far off, about {wrong:.0f} ({wrong / max(rows, 1):.1%}) are expected to be wrong."
    )


def _promise(promise: PromiseFigures, error: Estimate | None) -> str:
    asked = f"{100 * promise['max_error']:g}%"
    if not promise["is_kept"]:
        so_far = f"So far at most {error['high']:.1%} can be promised." if error else "Nothing can be promised so far."
        to_go = f"The rest would cost about {promise['cost_to_go']:.3g}."
        return f"The promise of {asked} is not kept yet. {so_far} {to_go}"
    words = f"The promise is kept: with 95% confidence, at most {asked} differ."
    if promise["left_out"]:
        words += f" {promise['left_out']} pairs that no trusted teacher would answer are left out."
    return words


def busiest(teachers: dict[str, Any], most: int) -> dict[str, Any]:
    """Those with the most labels, in the order they were given."""
    kept = set(sorted(teachers, key=lambda name: -teachers[name].get("labels", teachers[name].get("votes")))[:most])
    return {name: about for name, about in teachers.items() if name in kept}


def _accuracy(training: TrainingResult, labelling: Labelling) -> str:
    if training.eval_accuracy is not None:
        return _held_out_accuracy(training, training.eval_accuracy, labelling.labels)
    if training.accuracy_estimate and training.length_baseline_estimate:
        own = training.accuracy_estimate
        return (
            f"On prompts that it has not seen, the reward agrees with a trusted label {estimate_in_words(own)} of the "
            f"time, as estimated from {own['labels']} labels on random pairs. "
            f'On those, "longer wins" gets {training.length_baseline_estimate["value"]:.0%}.'
        )
    return (
        f"The model has {labelling.labels} labels and no held-out set, and too few are trusted labels on random "
        "pairs, so its accuracy is not known yet."
    )


def _held_out_accuracy(training: TrainingResult, accuracy: float, labels: int) -> str:
    words = f"After {labels} labels the model is right on {accuracy:.1%} of {training.eval_pairs} held-out pairs."
    prompts = training.eval_prompts
    if prompts is not None and prompts < FEWEST_PROMPTS:
        count = f"{prompts} {'prompt' if prompts == 1 else 'prompts'}"
        return f"{words} Those have only {count}, which is too few to say how good it is."
    longer_wins = training.length_baseline_accuracy or 0.0
    error = training.eval_accuracy_se if training.over_length_se is None else training.over_length_se
    if abs(accuracy - longer_wins) <= Z_95 * (error or 0.0):
        against = "not measurably different from"
    else:
        against = "better than" if accuracy > longer_wins else "worse than"
    return f'{words} That is {against} "longer wins", which gets {longer_wins:.1%}.'


def _held_out_agreement(online: OnlineResult, labelling: Labelling) -> str:
    if online.online and "head_trust" in online.online[-1]:
        return _judged_groups(online.online[-1])
    words = f"The reward learned from {labelling.labels} labels while the policy trained."
    share = online.online[-1].get("foresight") if online.online else None
    if share is None:
        return f"{words} They are too few to tell how well it predicts them."
    words += f" It predicted {share:.0%} of the latest answers rightly before it saw them."
    if share <= 0.5:
        words += " That is no better than chance, so the policy is ahead of the labels."
    return words


def _judged_groups(figures: dict[str, Any]) -> str:
    judged = figures["judged_groups"]
    saved = 1 - judged / max(figures["groups"], 1)
    words = f"Teachers scored {judged} of the policy's {figures['groups']} groups, so {saved:.0%} were not paid for."
    words += f" At the end, the head was trusted with {figures['head_trust']:.0%} of the groups that were not scored."
    if saved > 0 and figures["head_trust"] < RAISE_ASK_SHARE_BELOW:
        words += (
            " Either the policy has little left to learn, or the head cannot see it. For the second, raise ask_share."
        )
    return words


def _whom_to_pay(teachers: dict[str, Any], is_for_reward: bool, is_done: bool) -> list[str]:
    """Nothing is said of a judge that the trusted labels have not yet checked."""
    unchecked = {
        name for name, about in teachers.items() if about.get("taste") and about["taste"]["agreement"] is None
    }
    asked = {name: about for name, about in teachers.items() if about["spent"] and name not in unchecked}
    cheapest = min((about.get("cost", 1) for about in teachers.values() if about.get("trusted", True)), default=0)

    def is_worth_paying(about: dict[str, Any]) -> bool:
        worth = about["taste"]["worth"] if about.get("taste") and is_for_reward else None
        is_spent = worth is not None and worth * cheapest < WORTH_SLACK * about["cost"]
        return not is_spent and (about["flag"] in (None, SUSPECTED) or about.get("rests_on_weak_head", False))

    kept = [name for name in asked if is_worth_paying(asked[name])]
    advice = {"Keep": [] if is_done else kept, "Stop": [name for name in asked if name not in kept]}
    sentences = [f"{verb} paying {_listed(names)}." for verb, names in advice.items() if names]
    return [" ".join(sentences)] if len(teachers) > 1 and sentences else []


def _whether_to_go_on(training: TrainingResult, what_would_help: str) -> tuple[bool, str]:
    """Whether more spend may pay, and why."""
    gain = training.recent_gain
    if not gain:
        expected = training.gain_from_doubling
        if expected is None or not training.accuracy_estimate:
            return True, "It is too early to say whether more labels pay."
        points = f"as many trusted labels again should add about {100 * expected:.1f} points"
        if expected >= PAYING_GAIN:
            return True, f"More spend would pay: {points}."
        return False, f"More spend would pay little: {points}. {what_would_help}"
    change, error = gain["log_loss"]
    span = f"from {gain['from']} to {gain['to']} labels"
    if change < -Z_95 * error:
        return True, f"Go on: the model still improved {span}."
    if change > Z_95 * error:
        return False, f"Do not go on as it is: the model got worse {span}."
    # On so little, any model would fail to improve measurably.
    if min(gain["to"], training.eval_pairs) < FEW_LABELS:
        return True, "There are too few labels or held-out pairs to say whether more labels pay."
    return False, f"More labels may not pay: the model did not measurably improve {span}. {what_would_help}"


def _what_would_help(result: RunResult, training: TrainingResult) -> str:
    accuracy = training.accuracy_estimate["value"] if training.accuracy_estimate else training.eval_accuracy or 0
    tastes = {name: about["taste"] for name, about in result.labelling.teachers.items() if about.get("taste")}
    better = [name for name, taste in tastes.items() if (taste["agreement"] or 0) > accuracy]
    readout = result.model.readout if result.model else None
    ways = []
    if better:
        ways.append(f"the ratings of {_listed(better)} as a signal, which sees more than the reward does")
    if not readout or readout["pooling"] != "mean":
        ways.append("--readout middle")
    ways += ["a trained reward model as a signal", "a larger backbone"]
    return f"The head may be near what its features can see. What would then help: {'; '.join(ways)}."


def _listed(names: list[str]) -> str:
    names = names if len(names) <= 6 else [*names[:5], f"{len(names) - 5} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
