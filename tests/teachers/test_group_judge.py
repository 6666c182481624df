"""The `openai` judge on groups, and its bills. The server is a real one on loopback, with a rule for its model."""

import json

import pytest

from dal_trl import OpenAIJudge, RatingSignal, ResponseGroup, load_teachers
from dal_trl.errors import InputError, TeacherError
from dal_trl.teachers.price import Purse
from tests import tiny
from tests.helpers import make_trainer, trained
from tests.teachers.judge_server import b_is_good, billed, judge_server, responses_shown, says, scores_goodness

RESPONSES = [" rude", " kind", " kind clear", " so", " rude lazy"]
GROUP = ResponseGroup("1", "what is it ?", RESPONSES, columns={"answer": "the reference", "secret": "not shown"})
PRICE = {"input": 2000.0, "output": 8000.0}


def scores_by(judge, groups):
    arrived = {index: reply for batch in judge.group_answers(groups) for index, reply in batch.items()}
    return [arrived[index] for index in range(len(groups))]


def money_for(usages):
    return sum(2000 * one["prompt_tokens"] + 8000 * one["completion_tokens"] for one in usages) / 1e6


def test_a_group_is_one_request_with_the_prompt_once_and_the_chosen_columns():
    with judge_server(scores_goodness) as (url, requests):
        judge = OpenAIJudge("judge", "m", url, group_size=8, columns=["answer"], reasoning=True)
        assert scores_by(judge, [GROUP]) == [[40, 60, 70, 50, 30]]
    (request,) = requests
    text = request["messages"][0]["content"]
    assert text.count(GROUP.prompt) == 1
    assert "the reference" in text
    assert "not shown" not in text
    assert list(request["response_format"]["json_schema"]["schema"]["properties"]) == ["reasoning", "scores"]
    assert "logprobs" not in request


def test_each_response_is_shown_in_each_place_about_as_often():
    groups = [ResponseGroup(str(number), "what ?", RESPONSES) for number in range(500)]
    judge = OpenAIJudge("judge", "m", group_size=8)
    shown_first = [responses_shown(judge.requests_about(group)[0])["A"] for group in groups]
    for response in RESPONSES:
        assert 70 < shown_first.count(response) < 130


def test_a_response_that_is_there_twice_is_read_once():
    with judge_server(scores_goodness) as (url, requests):
        twice = ResponseGroup("1", "what ?", [" kind", " rude", " kind"])
        assert scores_by(OpenAIJudge("judge", "m", url, group_size=8), [twice]) == [[60, 40, 60]]
    assert len(responses_shown(requests[0]["messages"][0]["content"])) == 2


@pytest.mark.parametrize("complaint", ["response_format is not supported", "Bad request"])
def test_structured_output_is_given_up_where_the_server_rejects_it(complaint):
    def respond(request, number):
        return (400, {"error": {"message": complaint}}) if "response_format" in request else scores_goodness(request)

    with judge_server(respond) as (url, requests):
        judge = OpenAIJudge("judge", "m", url, group_size=8, concurrency=1)
        assert scores_by(judge, [GROUP, GROUP]) == [[40, 60, 70, 50, 30]] * 2
    assert len(requests) == 3


def test_a_reply_that_leaves_a_response_out_is_a_pass():
    def respond(request, number):
        return says('{"scores": {"A": 1}}') if number == 2 else scores_goodness(request)

    with judge_server(respond) as (url, _):
        judge = OpenAIJudge("judge", "m", url, group_size=8, concurrency=1)
        assert [scores is None for scores in scores_by(judge, [GROUP] * 3)] == [False, True, False]


def test_a_missing_column_is_named_before_anything_is_sent():
    with pytest.raises(TeacherError, match="'reference'.*answer, secret"):
        scores_by(OpenAIJudge("judge", "m", "http://127.0.0.1:1", columns="reference"), [GROUP])


@pytest.mark.parametrize("price", [3, {"input": 1}, {"input": -1, "output": 1}, {"input": "1", "output": 1}])
def test_a_price_that_is_none_is_refused(price):
    with pytest.raises(InputError, match="a million tokens"):
        OpenAIJudge("judge", "m", price=price)


def test_a_purse_asks_one_first_and_never_risks_more_than_half():
    purse = Purse()
    assert purse.how_many([1] * 50, 100) == 1
    purse.note(estimate=1, bill=5)
    assert purse.how_many([1] * 50, 100) == 10
    assert purse.how_many([1] * 50, 6) == 1
    assert purse.how_many([1] * 50, 4) == 0


@pytest.mark.parametrize("thinking", [1, 400], ids=["as estimated", "far dearer than estimated"])
def test_the_budget_holds_in_money_and_the_spend_is_what_was_billed(thinking, base, tmp_path, cli):
    def respond(request, number):
        is_refused = number % 9 == 0
        return says("I will not." if is_refused else "B" if b_is_good(request) else "A")

    billing, usages = billed(respond, completion_tokens=thinking)
    budget = 20 if thinking == 1 else 200
    with judge_server(billing) as (url, _):
        judge = OpenAIJudge("judge", "m", url, price=PRICE)
        trainer = trained(base, tmp_path, teachers=[judge], label_budget=None, cost_budget=budget)
    assert 0.9 * budget < money_for(usages) <= budget
    assert trainer.summary["spend"] == pytest.approx(money_for(usages))
    status = json.loads(cli("status", tmp_path, "--json")[1])
    assert status["spent"] == pytest.approx(money_for(usages))
    assert status["teachers"]["judge"]["tokens"]["prompt"] == sum(one["prompt_tokens"] for one in usages)


def test_a_server_that_reports_no_tokens_is_charged_the_estimate(base, tmp_path):
    with judge_server(lambda request, _: says("B" if b_is_good(request) else "A")) as (url, requests):
        judge = OpenAIJudge("judge", "m", url, price=PRICE)
        trainer = trained(base, tmp_path, teachers=[judge], label_budget=None, cost_budget=10)
    assert trainer.summary["spend"] == pytest.approx(len(requests) / 2 * judge.cost, rel=0.05)


def test_ratings_count_towards_the_budget_and_the_dry_run_foresees_them(base, tmp_path, cli):
    billing, usages = billed(lambda request, number: says(str(1 + number % 9)))
    with judge_server(billing) as (url, _):
        options = {"train_dataset": tiny.pool(30), "label_budget": None, "cost_budget": 25}
        signals = [RatingSignal("rubric", "m", base_url=url, price=PRICE)]
        trainer = make_trainer(base, tmp_path, signals=signals, **options)
        foreseen = trainer.dry_run()["signals"]["rubric"]["cost"]
        trainer.train()
    assert foreseen == pytest.approx(money_for(usages), rel=0.1)
    assert trainer.summary["labels"] == int(25 - money_for(usages))
    assert trainer.summary["spend"] == pytest.approx(trainer.summary["labels"] + money_for(usages))
    assert f"the signal rubric:  {sum(one['prompt_tokens'] for one in usages)} prompt" in cli("status", tmp_path)[1]


def test_ratings_that_the_budget_cannot_pay_for_are_refused_before_any_is_bought(base, tmp_path):
    with judge_server(lambda *_: says("5")) as (url, requests), pytest.raises(InputError, match="signals would cost"):
        trained(base, tmp_path, signals=[RatingSignal("rubric", "m", base_url=url, price=PRICE)], cost_budget=5)
    assert not requests


def test_every_number_and_switch_of_a_judge_can_be_set_in_yaml(tmp_path):
    (tmp_path / "teachers.yaml").write_text(
        "- {name: 007, kind: openai, model: 1, base_url: 'http://127.0.0.1:9/v1', group_size: 8, reasoning: false,\n"
        "   price: {input: 0.15, output: 6e-1}}"
    )
    (judge,) = load_teachers(tmp_path / "teachers.yaml")
    assert (judge.name, judge.model, judge.group_size, judge.price.output) == ("007", "1", 8, 0.6)
    assert judge.reasoning is False
