"""A run's figures in plain words."""

import math
from typing import Any

from dal_trl.data.records import OWN_LABELS
from dal_trl.design.rationality.screening import FEWEST_VOTES, SUSPECTED
from dal_trl.evaluation.accuracy import FEWEST_PROMPTS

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


def readout_in_words(summary: dict[str, Any]) -> str:
    readout = summary.get("readout")
    if not readout or not readout["depth"]:
        return "The top layer, at the last token."
    place = "averaged over the response" if readout["pooling"] == "mean" else "at the last token"
    words = f"Layer {readout['layer']} of {readout['depth']}, {place}."
    if readout["length_term"]:
        gain = math.log(2) * readout["length_coefficient"]
        words += f" Length term: a response twice as long gains {gain:+.2f} in reward."
    return words


def teacher_in_words(about: dict[str, Any], labels: int) -> str:
    """What a summary or a rating says of one teacher, beyond its figures."""
    sentences = [f"It {about['flag']}."] if about.get("flag") else []
    if about.get("taste") and labels < FEWEST_VOTES:
        return " ".join([*sentences, f"With {labels} of its labels in, it is too early to say what it leans to."])
    if (taste := about.get("taste")) and taste["agreement"] is None:
        return " ".join([*sentences, "Too few trusted labels are in to check it against."])
    if taste:
        basis = f"on {taste['shared_pairs']} shared pairs" if taste["shared_pairs"] else "as the model estimates it"
        span = " ({:.0%} to {:.0%})".format(*taste["interval"]) if "interval" in taste else ""
        sentences.append(f"It agrees with the trusted teachers {taste['agreement']:.0%} of the time{span}, {basis}.")
        leans = sorted(taste["leans"], key=taste["leans"].get, reverse=True)
        sentences.append(
            f"It leans to {' and to '.join(leans)}." if leans else "It shows no lean to length, formatting or a side."
        )
        which = (
            "One more of its labels is worth"
            if "labels" in about
            else "Leaving its leans aside, a label of its is worth"
        )
        worth = f"{taste['worth']:.2g}" if taste["worth"] >= 0.001 else "under 0.001"
        sentences.append(f"{which} {worth} of a trusted teacher's.")
    if about.get("rests_on_weak_head"):
        sentences.append(
            "Its rating rests mostly on a weak head, so it may be far off. Gold or shared pairs would settle it."
        )
    if 0 < labels < FEW_LABELS and (about.get("rests_on_weak_head") or about.get("taste")):
        sentences.append(f"It has given only {labels} {'label' if labels == 1 else 'labels'}.")
    return " ".join(sentences)


def verdict(summary: dict[str, Any], diagnostics: dict[str, Any]) -> list[str]:
    """How good the labels and the model are, and then the advice."""
    if "out_of_date" in summary:
        return [summary["out_of_date"]]
    if not summary["labels"]:
        return ["No label has come in yet, so there is no model to judge."]
    has_model = summary.get("model", "") is not None
    quality = [_foresight(summary) if "online" in summary else _quality(summary, diagnostics)] if has_model else []
    return [*_pool_labels(summary), *quality, *held_out_caveats(summary), *_advice(summary, diagnostics, has_model)]


def _advice(summary: dict[str, Any], diagnostics: dict[str, Any], has_model: bool) -> list[str]:
    """Whether to go on comes first, and whom to pay is said only as far as that allows."""
    is_for_reward = "pool_labels" not in summary
    is_done, going_on = bool((summary.get("promise") or {}).get("is_kept")), []
    if has_model and is_for_reward and "online" not in summary:
        pays, words = _whether_to_go_on(summary, diagnostics["recent_gain"])
        is_done, going_on = not pays, [words]
    if summary.get("nobody_is_trusted"):
        return [*going_on, ONLY_AGREEMENT]
    return [*going_on, *_whom_to_pay(summary["teachers"], is_for_reward, is_done)]


def estimate_in_words(found: dict[str, Any]) -> str:
    return f"{found['value']:.0%} (90% interval {found['low']:.0%} to {found['high']:.0%})"


def held_out_caveats(summary: dict[str, Any]) -> list[str]:
    trained, seen = summary.get("eval_pairs_trained_on", 0), summary.get("eval_pairs_with_a_pool_prompt", 0)
    sentences = [f"{trained} held-out pairs were used in training, and are left out of the figures."] * bool(trained)
    if seen > trained and summary["eval_accuracy"] is not None:
        sentences.append(
            f"{seen - trained} held-out pairs have a prompt that is also in the pool, so it may be too high."
        )
    return sentences


def _pool_labels(summary: dict[str, Any]) -> list[str]:
    if not (found := summary.get("pool_labels")):
        return []
    sentences, promise = [_label_error(summary)], summary.get("promise")
    if judge := summary.get("best_judge_error"):
        whose = (
            "The file's own labels"
            if judge["teacher"] == OWN_LABELS
            else f"The best judge's alone, {judge['teacher']}'s,"
        )
        sentences.append(f"{whose} would differ on {estimate_in_words(judge)}.")
    if promise:
        return [*sentences, _promise(promise, summary["label_error"]), NOT_PROMISED]
    if found["more_spend"]:
        mended = f"about {count} labels" if (count := round(found["would_mend"])) > 1 else "one label at most"
        sentences.append(f"Spending {found['more_spend']:.3g} more would mend {mended}.")
    return sentences


def _label_error(summary: dict[str, Any]) -> str:
    wrong, rows = summary["pool_labels"]["expected_wrong"], summary["pool_labels"]["rows"]
    if error := summary.get("label_error"):
        span = f"{error['value']:.1%} (90% interval {error['low']:.1%} to {error['high']:.1%})"
        basis = f", as measured on {error['labels']} random pairs" * bool(error["high"])
        if summary["pool_labels"].get("has_n_responses"):
            return (
                f"Of all pairs of responses, {span} are ordered otherwise than the trusted teachers would say{basis}. "
                f"The {rows} rows that are written hold each prompt's best and worst, whose error is not measured."
            )
        return f"Of the pool's {rows} labels, {span} differ from what the trusted teachers would say{basis}."
    cause = "nobody is trusted" if summary.get("nobody_is_trusted") else "too few random pairs have a trusted label"
    return (
        f"The error of the pool's {rows} labels cannot be measured, since {cause}. By the model's own account, which "
        f"can be far off, about {wrong:.0f} ({wrong / max(rows, 1):.1%}) are expected to be wrong."
    )


def _promise(promise: dict[str, Any], error: dict[str, Any] | None) -> str:
    asked = f"{100 * promise['max_error']:g}%"
    if promise["is_kept"]:
        aside = f" {promise['left_out']} pairs that no trusted teacher would answer are left out." * bool(
            promise["left_out"]
        )
        return f"The promise is kept: with 95% confidence, at most {asked} differ.{aside}"
    so_far = f"So far at most {error['high']:.1%} can be promised." if error else "Nothing can be promised so far."
    return f"The promise of {asked} is not kept yet. {so_far} The rest would cost about {promise['cost_to_go']:.3g}."


def busiest(teachers: dict[str, Any], most: int) -> dict[str, Any]:
    """Those with the most labels, in the order they were given."""
    kept = set(sorted(teachers, key=lambda name: -teachers[name].get("labels", teachers[name].get("votes")))[:most])
    return {name: about for name, about in teachers.items() if name in kept}


def _quality(summary: dict[str, Any], diagnostics: dict[str, Any]) -> str:
    if summary["eval_accuracy"] is None and (own := summary.get("accuracy_estimate")):
        return (
            f"On prompts that it has not seen, the reward agrees with a trusted label {estimate_in_words(own)} of the "
            f"time, as told from {own['labels']} labels on random pairs. "
            f'On those, "longer wins" gets {summary["length_baseline_estimate"]["value"]:.0%}.'
        )
    if summary["eval_accuracy"] is None:
        return (
            f"The model has {summary['labels']} labels and no held-out set, and too few are trusted labels on random "
            "pairs, so its accuracy is not known yet."
        )
    accuracy, longer = summary["eval_accuracy"], summary["length_baseline_accuracy"]
    if (prompts := summary.get("eval_prompts", FEWEST_PROMPTS)) < FEWEST_PROMPTS:
        return (
            f"After {summary['labels']} labels the model is right on {accuracy:.1%} of {summary['eval_pairs']} "
            f"held-out pairs. Those have only {prompts} {'prompt' if prompts == 1 else 'prompts'}, which is too few "
            "to say how good it is."
        )
    reach = 1.96 * diagnostics.get("over_length_se", summary["eval_accuracy_se"])
    against = (
        "better than"
        if accuracy - longer > reach
        else "worse than"
        if longer - accuracy > reach
        else "not measurably different from"
    )
    return (
        f"After {summary['labels']} labels the model is right on {accuracy:.1%} of {summary['eval_pairs']} held-out "
        f'pairs. That is {against} "longer wins", which gets {longer:.1%}.'
    )


def _foresight(summary: dict[str, Any]) -> str:
    share = (summary["online"] or [{}])[-1].get("foresight")
    words = f"The reward learned from {summary['labels']} labels while the policy trained."
    if share is None:
        return f"{words} They are too few to tell how well it foresees them."
    ahead = " That is no better than chance, so the policy is ahead of the labels." * (share <= 0.5)
    return f"{words} It foresaw {share:.0%} of the latest answers before it learned from them.{ahead}"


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


def _whether_to_go_on(summary: dict[str, Any], gain: dict[str, Any] | None) -> tuple[bool, str]:
    """Whether more spend may pay, and why."""
    expected = summary.get("gain_from_doubling") if summary.get("accuracy_estimate") else None
    if not gain and expected is not None:
        points = f"as many trusted labels again should add about {100 * expected:.1f} points"
        if expected >= PAYING_GAIN:
            return True, f"More spend would pay: {points}."
        return False, f"More spend would pay little: {points}. {_what_would_help(summary)}"
    if not gain:
        return True, "It is too early to say whether more labels pay."
    change, error = gain["log_loss"]
    span = f"from {gain['from']} to {gain['to']} labels"
    if change < -1.96 * error:
        return True, f"Go on: the model still improved {span}."
    if change > 1.96 * error:
        return False, f"Do not go on as it is: the model got worse {span}."
    # On so little, any model would fail to improve measurably.
    if min(gain["to"], summary["eval_pairs"]) < FEW_LABELS:
        return True, "There are too few labels or held-out pairs to say whether more labels pay."
    return False, f"More labels may not pay: the model did not measurably improve {span}. {_what_would_help(summary)}"


def _what_would_help(summary: dict[str, Any]) -> str:
    own = (summary.get("accuracy_estimate") or {}).get("value") or summary["eval_accuracy"] or 0
    tastes = {name: about["taste"] for name, about in summary["teachers"].items() if about.get("taste")}
    better = [name for name, taste in tastes.items() if (taste["agreement"] or 0) > own]
    ways = [f"the ratings of {_listed(better)} as a signal, which sees more than the reward does"] if better else []
    ways += ["--readout middle"] * ((summary.get("readout") or {}).get("pooling") != "mean")
    ways += ["a trained reward model as a signal", "a larger backbone"]
    return f"The head may be near what its features can see. What would then help: {'; '.join(ways)}."


def _listed(names: list[str]) -> str:
    names = names if len(names) <= 6 else [*names[:5], f"{len(names) - 5} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
