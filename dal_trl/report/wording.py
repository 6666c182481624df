"""A run's figures in plain words."""

import math
from typing import Any

from dal_trl.design.rationality.screening import FEWEST_VOTES, SUSPECTED

FEW_LABELS = 30
# Selection stops asking a judge about where its worth meets its price, so only one well under that is given up.
WORTH_SLACK = 0.3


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
    if taste := about.get("taste"):
        if taste["agreement"] is not None:
            basis = (
                f"on {taste['shared_pairs']} shared pairs" if taste["shared_pairs"] else "as estimated from its head"
            )
            sentences.append(f"It agrees with the trusted teachers {taste['agreement']:.0%} of the time, {basis}.")
        leans = sorted(taste["leans"], key=taste["leans"].get, reverse=True)
        sentences.append(
            f"It leans to {' and to '.join(leans)}." if leans else "It shows no lean to length, formatting or a side."
        )
        which = (
            "One more of its labels is worth"
            if "labels" in about
            else "Leaving its leans aside, a label of its is worth"
        )
        sentences.append(f"{which} {taste['worth']:.2g} of a trusted teacher's.")
    if about.get("rests_on_weak_head"):
        sentences.append(
            "Its rating rests mostly on a weak head, so it may be far off. Gold or shared pairs would settle it."
        )
    if 0 < labels < FEW_LABELS and (about.get("rests_on_weak_head") or about.get("taste")):
        sentences.append(f"It has given only {labels} {'label' if labels == 1 else 'labels'}.")
    return " ".join(sentences)


def verdict(summary: dict[str, Any], diagnostics: dict[str, Any]) -> list[str]:
    """How good the model is, whom to keep paying, and whether to go on."""
    if not summary["labels"]:
        return ["No label has come in yet, so there is no model to judge."]
    return [
        _quality(summary, diagnostics),
        *_whom_to_pay(summary["teachers"]),
        _whether_to_go_on(diagnostics["recent_gain"]),
    ]


def busiest(teachers: dict[str, Any], most: int) -> dict[str, Any]:
    """Those with the most labels, in the order they were given."""
    kept = set(sorted(teachers, key=lambda name: -teachers[name].get("labels", teachers[name].get("votes")))[:most])
    return {name: about for name, about in teachers.items() if name in kept}


def _quality(summary: dict[str, Any], diagnostics: dict[str, Any]) -> str:
    if summary["eval_accuracy"] is None:
        return f"The model has {summary['labels']} labels and no held-out set, so its accuracy is not known."
    accuracy, longer = summary["eval_accuracy"], summary["length_baseline_accuracy"]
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


def _whom_to_pay(teachers: dict[str, Any]) -> list[str]:
    asked = {name: about for name, about in teachers.items() if about["spent"]}
    cheapest = min((about.get("cost", 1) for about in teachers.values() if about.get("trusted", True)), default=0)

    def is_worth_paying(about: dict[str, Any]) -> bool:
        worth = about["taste"]["worth"] if about.get("taste") else None
        is_spent = worth is not None and worth * cheapest < WORTH_SLACK * about["cost"]
        return not is_spent and (about["flag"] in (None, SUSPECTED) or about.get("rests_on_weak_head", False))

    kept = [name for name in asked if is_worth_paying(asked[name])]
    advice = {"Keep": kept, "Stop": [name for name in asked if name not in kept]}
    sentences = [f"{verb} paying {_listed(names)}." for verb, names in advice.items() if names]
    return [" ".join(sentences)] if len(teachers) > 1 and sentences else []


def _whether_to_go_on(gain: dict[str, Any] | None) -> str:
    if not gain:
        return "It takes a held-out set and two rounds to say whether more labels pay."
    change, error = gain["log_loss"]
    span = f"from {gain['from']} to {gain['to']} labels"
    if change < -1.96 * error:
        return f"Go on: the model still improved {span}."
    if change > 1.96 * error:
        return f"Do not go on as it is: the model got worse {span}."
    return f"More labels may not pay: the model did not measurably improve {span}."


def _listed(names: list[str]) -> str:
    names = names if len(names) <= 6 else [*names[:5], f"{len(names) - 5} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
