import base64
import math
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from dal_trl import SimulatedTeacher
from dal_trl.evaluation.metrics import mean_and_error
from dal_trl.evaluation.replay import Comparison
from dal_trl.report.page import write_report
from dal_trl.report.wording import teacher_in_words
from tests import tiny
from tests.helpers import trained

HOSTILE = "<script>$x^{$</script>"


def tags_of(page):
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    return tags


def test_the_page_is_self_contained_lays_runs_over_each_other_and_escapes_text(base, finished_run, tmp_path):
    rows = [row | {"prompt": HOSTILE + row["prompt"], "category": f"_{HOSTILE}"} for row in tiny.rows(80)]
    teachers = [SimulatedTeacher(HOSTILE, 0.7), SimulatedTeacher("other", 0.7)]
    trained(base, tmp_path, train_dataset=rows, eval_dataset=tiny.pool(30, 1), teachers=teachers).save_model()
    page = write_report([tmp_path, finished_run]).read_text()
    tags = tags_of(page)
    assert not {tag for tag, _ in tags} & {"script", "link", "iframe", "a"} and "&lt;script&gt;" in page
    images = [
        base64.b64decode(attributes["src"].removeprefix("data:image/svg+xml;base64,"))
        for tag, attributes in tags
        if tag == "img"
    ]
    texts = ["".join(ElementTree.fromstring(image).itertext()) for image in images]
    assert len(images) == 6 and "longer wins" in texts[0] and finished_run.split("/")[-1] in texts[0]
    assert HOSTILE in texts[2] and re.search(r"From \d+ to 30 labels", page) and "The teacher preferred" in page
    assert "<script>" not in (tmp_path / "README.md").read_text()


def test_a_run_with_no_held_out_set(base, tmp_path):
    trained(base, tmp_path)
    assert "the reward agrees with a trusted label" in write_report([tmp_path]).read_text()
    trained(base, tmp_path / "chosen", random_share=0.0)
    assert "its accuracy is not known yet" in write_report([tmp_path / "chosen"]).read_text()


def test_labels_to_match_and_paired_errors():
    level = np.linspace(0, 0.2, 8)[:, None]  # seeds differ far more than arms do
    arms = {"plain": level + [0.5, 0.55, 0.6], "better": level + [0.55, 0.65, 0.7], "worse": level + [0.4, 0.5, 0.55]}
    comparison = Comparison([100, 200, 300], arms)
    assert comparison.budget_to_match("better") == pytest.approx((150, 150, 150))
    assert comparison.budget_to_match("worse")[0] == math.inf
    assert [comparison.verdict(arm) for arm in arms] == ["no gain", "gain", "loss"]


def test_pairs_of_one_prompt_count_once_in_a_standard_error():
    values = np.random.default_rng(0).normal(size=20)
    expected = values.mean(), values.std(ddof=1) / math.sqrt(20)
    assert mean_and_error(np.repeat(values, 5), np.repeat(range(20), 5)) == pytest.approx(expected)


def test_a_judge_with_a_handful_of_labels_is_not_described():
    about = {"labels": 2, "taste": {"agreement": 0.52, "shared_pairs": 0, "leans": {}, "worth": 0.1}}
    assert "too early" in teacher_in_words(about, 2) and "52%" in teacher_in_words(about, 200)
