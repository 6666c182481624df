"""The check for refactoring notices a change in the method, and nothing where there is none."""

from recipes.benchmarks.scoreboard.ablations import without
from tests.pinned import learners
from tests.pinned.comparing import differences, plain


def test_it_notices_a_part_that_is_switched_off():
    before = plain(learners.record("labels", 0))
    assert not list(differences(before, plain(learners.record("labels", 0))))
    with without("look_ahead"):
        after = plain(learners.record("labels", 0))
    assert any(line.startswith("/picks") for line in differences(before, after))


def test_rounding_is_no_difference():
    assert not list(differences({"theta": [1.0]}, {"theta": [1.000001]}))
    assert list(differences({"theta": [1.0]}, {"theta": [1.001]}))
    assert list(differences({"theta": [1.0]}, {"theta": [1.0, 2.0]}))
