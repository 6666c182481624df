import pytest

from dal_trl.signals.models import read_rating
from dal_trl.teachers.scores import read_scores


@pytest.mark.parametrize(
    "reply",
    [
        '{"scores": {"A": 70, "B": 20, "C": 45.5}}',
        '```json\n{"reasoning": "A says {\\"scores\\": [1, 2, 3]}.\nB is rude.", '
        '"scores": {"C": 45.5, "A": 70, "B": 20}}\n```',
        '<think>{"scores": [1, 2, 3]}?</think>{"scores": [70, 20, 45.5]}',
        "Response B ends in [1, 2, 3], which is no answer. So:\n"
        '{"Response A": "70/100", "Response B": "20", "Response C": 45.5}',
        '{"scores": [{"id": "B", "score": 20}, {"id": "C", "score": 45.5}, {"id": "A", "score": 70}]}',
        '[{"response": 2, "rating": 20}, {"response": 3, "rating": 45.5}, {"response": 1, "rating": 70}]',
        '{"A": {"Score": 70, "why": "fine"}, "B": {"Score": 20}, "C": {"Score": 45.5}}',
        "[70, 20, 45.5]",
        "Scores: 70, 20, 45.5",
        "A: 70, B: 20, C: 45.5",
        "Response A: 70/100\nResponse B: 20/100\nResponse C: 45.5/100",
        "- **Response A**: Score: 70 (clear)\n- **Response B**: Score: 20\n- **Response C**: Score: 45.5",
        "1. Response A - 70\n2. Response C - 45.5\n3. Response B - 20",
        "| Response | Score |\n| --- | --- |\n| A | 70 |\n| B | 20 |\n| C | 45.5 |",
        "### Response A\nIt has 3 steps.\n**Score:** 70\n### Response B\nScore: 20\n### Response C\nScore = 45.5",
    ],
)
def test_the_forms_of_scores(reply):
    assert read_scores(reply, "ABC") == [70, 20, 45.5]


@pytest.mark.parametrize(
    ("reply", "scores"),
    [
        ("Ranking: B > A = C", [0, 2, 0]),
        ('{"ranking": ["C", "A", "B"]}', [1, 0, 2]),
        ('{"ranking": [["Response A", "Response B"], "Response C"]}', [1, 1, 0]),
    ],
)
def test_an_order_gives_each_response_the_number_below_it(reply, scores):
    assert read_scores(reply, "ABC") == scores


@pytest.mark.parametrize(
    "reply",
    [
        "",
        "I cannot judge these.",
        '{"scores": {"A": 70, "B": 20}}',
        '{"scores": {"A": 70, "B": 20, "C": null}}',
        '{"scores": [70, 20, NaN]}',
        '{"scores": [true, false, true]}',
        '{"scores": {"A": 70, "B": 20, "C": 4',
        "A > B > A",
        "Response A has 3 steps.\nResponse B has 2 steps.\nResponse C has 5 steps.",
        "[" * 5000,
    ],
    ids=lambda reply: reply[:30],
)
def test_a_reply_without_a_score_for_each_gives_none(reply):
    assert read_scores(reply, "ABC") is None


@pytest.mark.parametrize(
    "reply",
    [
        "7",
        "**7/9**",
        '{"reason": "It has 3 faults.", "score": 7}',
        '```json\n{"Rating": "7"}\n```',
        "It has 3 faults.\n\nRating: [[7]]",
        "Feedback: it has 3 faults. [RESULT] 7",
        "<score>7</score>",
        "Score: 7. It has 3 faults.",
        "It has 3 faults.\nOverall score: 7 out of 9",
    ],
)
def test_the_forms_of_a_rating(reply):
    assert read_rating(reply, {}) == 7


@pytest.mark.parametrize("reply", ["It has 3 faults.", '{"score": 85}', "7\nor\n3", '{"steps": 3}'])
def test_what_is_no_rating(reply):
    assert read_rating(reply, {}) is None
