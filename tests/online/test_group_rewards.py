"""The rule that turns a teacher's scores and a head's rewards into what the policy gets."""

import numpy as np
import pytest

from dal_trl.online.group_rewards import LATEST_GROUPS, GroupRewards, Judged

HEAD = np.array([-1.0, -1.0, 1.0, 1.0])
UNRELATED = np.array([-1.0, 1.0, -1.0, 1.0])


def after_answers(correlation, chosen=False):
    """The teacher's scores have that correlation with the head, the mean 10 and the standard deviation 3."""
    scores = 10 + 3 * (correlation * HEAD + np.sqrt(1 - correlation**2) * UNRELATED)
    rule = GroupRewards(0.1, {})
    for _ in range(2 * LATEST_GROUPS):
        rule.rewards([HEAD], Judged({0: scores}, unfair=frozenset([0] if chosen else [])))
    return rule


@pytest.mark.parametrize(("correlation", "expected"), [(-0.5, 0), (0, 0), (0.26, 0.3), (0.52, 0.6), (1, 1)])
def test_the_head_rewards_a_share_of_the_groups_that_follows_its_correlation(correlation, expected):
    rewards = np.array(after_answers(correlation).rewards([HEAD] * 1000, Judged()))
    teaching = rewards[np.ptp(rewards, axis=1) > 0]
    assert len(teaching) == pytest.approx(1000 * expected, abs=1)
    assert np.allclose(teaching, 10 + 3 * HEAD)
    assert np.allclose(rewards.mean(1), 10)


def test_groups_that_were_chosen_are_no_test_of_the_head():
    assert after_answers(1.0, chosen=True).trust == 0


def test_answers_that_do_not_come_wear_the_trust_away():
    rule = after_answers(1.0)
    rule.rewards([HEAD], Judged(missed=LATEST_GROUPS // 2))
    assert rule.correlation == pytest.approx(6 / 13)
    rule.rewards([HEAD], Judged(missed=LATEST_GROUPS // 2))
    assert rule.trust == 0
