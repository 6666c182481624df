import pytest

from dal_trl.report.results import Labelling, RunResult, TrainingResult
from dal_trl.report.wording import verdict

HELD_OUT = {"eval_accuracy": 0.7, "eval_accuracy_se": 0.02, "length_baseline_accuracy": 0.6}
OWN_ESTIMATE = {"value": 0.7, "low": 0.6, "high": 0.8, "labels": 80}


def advice_after(labels, **figures):
    labelling = Labelling("finished", labels, spend=labels, teachers={})
    return verdict(RunResult(labelling, training=TrainingResult(**figures)))[-1]


@pytest.mark.parametrize(
    ("labels", "held_out", "change", "advice"),
    [
        (400, 300, -0.05, "Go on"),
        (400, 300, 0.05, "Do not go on"),
        (400, 300, 0.0, "More labels may not pay"),
        (12, 300, 0.0, "There are too few"),
        (400, 6, 0.0, "There are too few"),
    ],
)
def test_the_advice_on_more_labels_claims_only_what_the_held_out_pairs_show(labels, held_out, change, advice):
    gain = {"from": labels // 2, "to": labels, "log_loss": (change, 0.01)}
    said = advice_after(labels, **HELD_OUT, eval_pairs=held_out, recent_gain=gain)
    assert said.startswith(advice)
    assert ("a larger backbone" in said) == (advice == "More labels may not pay")


@pytest.mark.parametrize(("expected", "advice"), [(0.03, "would pay: "), (0.004, "would pay little: ")])
def test_with_no_held_out_set_the_advice_follows_the_gain_that_is_expected(expected, advice):
    own = {"accuracy_estimate": OWN_ESTIMATE, "length_baseline_estimate": OWN_ESTIMATE}
    said = advice_after(200, **own, gain_from_doubling=expected)
    assert advice in said
    assert f"{100 * expected:.1f} points" in said
