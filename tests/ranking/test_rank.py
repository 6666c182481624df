"""Every teacher here is simulated."""

import csv
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from dal_trl import (
    LabelStudioPerson,
    LocalJudge,
    OpenAIJudge,
    PagePerson,
    Person,
    RewardFuncTeacher,
    RewardModelTeacher,
    SimulatedTeacher,
    Teacher,
    rank_policies,
)
from dal_trl.errors import InputError, TeacherError
from dal_trl.ledger.releasing import withdraw
from dal_trl.policy.generation import Sampler
from tests import tiny
from tests.helpers import json_lines, labels_of, write_jsonl
from tests.people.page_client import client_for, tasks_of
from tests.people.test_label_studio import answer, server  # noqa: F401
from tests.ranking import world
from tests.ranking.world import SKILLS, quality, rows, teacher, true_win_rate
from tests.teachers.judge_server import billed, judge_server, scores_goodness


def by_name(result):
    return {policy["name"]: policy for policy in result["policies"]}


def test_the_best_policy_is_found_and_the_labels_go_to_those_in_the_running(tmp_path):
    expert, asked = teacher(trusted=True)
    judge, judged = teacher("judge", slips=0.2, cost=0.02)
    result = rank_policies(rows(), "base", [expert, judge], tmp_path, cost_budget=109)
    policies = by_name(result)
    assert result["best"] == "best"
    assert result["conclusion"].startswith("best is")
    assert (len(asked), len(judged), result["spend"]) == (100, 450, pytest.approx(109))
    assert policies["weak"]["labels"] < 15 < policies["best"]["labels"]
    assert policies["best"]["low"] < true_win_rate("best") < policies["best"]["high"]
    assert policies["best"]["judges_win_rate"] == pytest.approx(0.2 + 0.6 * true_win_rate("best"), abs=0.07)
    assert sum(policy["chance_best"] for policy in result["policies"]) == pytest.approx(1)
    assert json.loads((tmp_path / "ranking.json").read_text()) == result


def test_no_teacher_can_tell_the_policy_by_name_side_or_place(tmp_path):
    calls = []

    def reward(prompts, completions, **columns):
        calls.append(columns)
        return list(map(quality, completions))

    expert, asked = teacher(trusted=True)
    data = [row | {"answer": row["prompt"]} for row in rows()]
    rank_policies(data, "base", [expert, RewardFuncTeacher("judge", reward, cost=0)], tmp_path, label_budget=200)
    assert not any(name in repr(asked) + repr(calls) for name in SKILLS)
    assert "answer" in calls[0]
    policy_of = {row["completion"]: row["policy"] for row in data}
    assert 80 < sum(policy_of[pair.response_a] == "base" for pair in asked) < 120
    first = [({policy_of[pair.response_a], policy_of[pair.response_b]} - {"base"}).pop() for pair in asked[:15]]
    assert first[:12] != first[3:15]


def test_with_every_prompt_labelled_the_win_rate_is_exact_and_ties_count_half(tmp_path):
    data = rows({"base": 0, "new": 0.5}, 40)
    for row in data[40:50]:
        row["completion"] = data[int(row["prompt"][9:-1])]["completion"]
    asked = []

    def ask(pairs):
        asked.extend(pairs)
        return ["tie" if pair.prompt.startswith("Question 1") else world.better(pair) for pair in pairs]

    new = by_name(rank_policies(data, "base", [Teacher("only", ask)], tmp_path, cost_budget=1000))["new"]
    wins = sum(quality(data[40 + one]["completion"]) > quality(data[one]["completion"]) for one in range(20, 40))
    assert len(asked) == 30
    assert (new["win_rate"], new["equal"], new["prompts"]) == ((10 + wins) / 40, 10, 40)


def test_the_baseline_may_be_the_best_and_a_copy_of_it_costs_nothing(tmp_path):
    data = rows({"base": 0, "weak": -1.5})
    data += [row | {"policy": "copy"} for row in data[:150]]
    expert, asked = teacher()
    result = rank_policies(data, "base", [expert], tmp_path / "three", label_budget=300, confidence=0.95)
    assert (result["best"], result["is_clear"]) == ("base", True)
    assert result["conclusion"] == "The baseline, base, is the best, with 95% confidence."
    assert len(asked) <= 60
    alike = rank_policies([row for row in data if row["policy"] != "weak"], "base", [expert], tmp_path, cost_budget=9)
    assert (alike["spend"], by_name(alike)["copy"]["win_rate"]) == (0, 0.5)


def test_between_equals_it_says_that_it_cannot_tell_and_what_that_would_cost(tmp_path):
    expert, _ = teacher(cost=3)
    result = rank_policies(rows({"base": 0, "one": 0.8, "two": 0.8}), "base", [expert], tmp_path, cost_budget=120)
    assert result["conclusion"].startswith("The data cannot tell yet")
    assert result["cost_to_tell"] == 3 * result["labels_to_tell"] > 0


@pytest.mark.parametrize("dies_at", [3, 30, 57])
def test_a_kill_loses_nothing_and_a_later_checkpoint_reuses_what_was_bought(dies_at, tmp_path, cli):
    expert, asked = teacher(trusted=True)
    judge, judged = teacher("judge", slips=0.2, cost=0)

    def dying(pairs):
        for pair in pairs:
            if len(asked) == dies_at:
                raise KeyboardInterrupt
            yield from expert.ask([pair])

    early = {name: SKILLS[name] for name in ("base", "weak", "good")}
    with pytest.raises(KeyboardInterrupt):
        rank_policies(rows(early), "base", [Teacher("expert", dying, trusted=True), judge], tmp_path, label_budget=60)
    assert json.loads(cli("status", tmp_path, "--json")[1])["status"] == "stopped"
    assert "has not finished" in Path(cli("report", tmp_path)[1].strip()).read_text()
    assert rank_policies(rows(early), "base", [expert, judge], tmp_path, label_budget=60)["labels"] == 60

    unpaid = rank_policies(rows(), "base", [expert, judge], tmp_path, label_budget=60)
    assert "no trusted label for best: raise the budget" in unpaid["conclusion"]
    result = rank_policies(rows(), "base", [expert, judge], tmp_path, label_budget=100)
    assert result["best"] == "best"
    assert sum(policy["labels"] for policy in result["policies"]) == 100
    assert (len(asked), len(judged)) == (len({pair.id for pair in asked}), 450)
    assert json.loads(cli("status", tmp_path, "--json")[1])["status"] == "finished"


def test_two_policies_that_write_the_same_are_paid_for_once(tmp_path):
    data = rows({"base": 0, "one": 1}, 30)
    expert, asked = teacher()
    twins = data + [row | {"policy": "two"} for row in data[30:]]
    policies = by_name(rank_policies(twins, "base", [expert], tmp_path, cost_budget=100))
    assert len(asked) == policies["one"]["labels"] == policies["two"]["labels"] == 30


def test_the_trusted_share_the_work_and_a_dear_judge_is_left_out(tmp_path, caplog):
    first, of_first = teacher("first", trusted=True, capacity=10)
    second, of_second = teacher("second", trusted=True)
    third, of_third = teacher("third", trusted=True)
    dear, of_dear = teacher("dear", cost=0.9)
    rank_policies(rows(), "base", [first, second, third, dear], tmp_path, cost_budget=60)
    assert list(map(len, (of_first, of_second, of_third, of_dear))) == [10, 25, 25, 0]
    assert "'dear' costs too much" in caplog.text


def test_passes_are_free_and_a_teacher_who_only_passes_is_given_up(tmp_path):
    picky = Teacher("picky", lambda pairs: [None if "7" in pair.prompt else world.better(pair) for pair in pairs])
    assert rank_policies(rows(), "base", [picky], tmp_path / "some", label_budget=80)["labels"] == 80
    with pytest.raises(TeacherError, match="gave no answer"):
        rank_policies(rows(), "base", [Teacher("mute", lambda pairs: [None] * len(pairs))], tmp_path, label_budget=80)


def test_a_withdrawal_makes_the_report_out_of_date(tmp_path, cli):
    rank_policies(rows(), "base", [teacher()[0]], tmp_path, label_budget=20)
    withdraw(tmp_path, [labels_of(tmp_path)[0]["pair_id"]])
    assert "out of date" in Path(cli("report", tmp_path)[1].strip()).read_text()
    assert rank_policies(rows(), "base", [teacher()[0]], tmp_path, label_budget=20)["labels"] == 19


def test_a_person_answers_in_a_few_sheets(tmp_path):
    for hand_over in range(1, 6):
        result = rank_policies(rows(), "base", [Person("ann", format="csv")], tmp_path, label_budget=120)
        if result["status"] == "finished":
            break
        sheet = tmp_path / "tasks" / f"ann-round-{hand_over}.csv"
        with sheet.open(encoding="utf-8-sig", newline="") as file:
            tasks = list(csv.DictReader(file))
        with sheet.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(tasks[0]))
            writer.writeheader()
            for task in tasks:
                writer.writerow(task | {"answer": "ab"[quality(task["response_b"]) > quality(task["response_a"])]})
    assert (result["status"], result["labels"], result["best"]) == ("finished", 120, "best")


def test_a_person_answers_in_label_studio(server, tmp_path):  # noqa: F811
    data = rows({"base": 0, "new": 1}, 12)
    person = LabelStudioPerson("ann", f"http://127.0.0.1:{server.server_port}")
    assert rank_policies(data, "base", [person], tmp_path, label_budget=12)["status"] != "finished"
    for task in server.tasks:
        assert "base" not in json.dumps(task)
        answer([task], "AB"[quality(task["data"]["response_b"]) > quality(task["data"]["response_a"])])
    result = rank_policies(data, "base", [person], tmp_path, label_budget=12)
    assert (result["status"], result["labels"]) == ("finished", 12)
    assert by_name(result)["new"]["win_rate"] == pytest.approx(
        true_win_rate("new", {"base": 0, "new": 1}, 12), abs=1e-4
    )


@pytest.mark.parametrize("kind", [LocalJudge, RewardModelTeacher])
def test_a_models_win_rate_is_the_same_whichever_policy_is_the_baseline(kind, base, finished_run, tmp_path):
    data = [
        {"prompt": f"{number} {row['prompt']}", "completion": row[side], "policy": side}
        for number, row in enumerate(tiny.rows(10))
        for side in ("chosen", "rejected")
    ]

    def win_rate(name, baseline):
        model = kind("model", base if kind is LocalJudge else str(finished_run))
        result = rank_policies(data, baseline, [model], tmp_path / name, label_budget=10, trusted=["model"])
        assert result["labels"] == 10
        return by_name(result)[name]["win_rate"]

    of_chosen = win_rate("chosen", "rejected")
    assert of_chosen == pytest.approx(1 - win_rate("rejected", "chosen"), abs=1e-3)
    assert of_chosen != 0.5


def test_a_person_on_the_page_is_let_go_once_the_winner_is_clear(tmp_path):
    def label():
        client = client_for(tmp_path, "me")
        for task in tasks_of(client):
            assert not any(name in json.dumps(task) for name in SKILLS)
            a, b = (quality(task[side][-1]["text"]) for side in "ab")
            client.post("answer", json={"task": task["id"], "answer": "ab"[b > a]})

    with ThreadPoolExecutor() as threads:
        person = threads.submit(label)
        data = rows({"base": 0, "best": 2.5})
        result = rank_policies(data, "base", [PagePerson("me")], tmp_path, label_budget=140, confidence=0.9)
        person.result()
    assert (result["best"], result["is_clear"]) == ("best", True)
    assert result["labels"] < 70


def test_ratings_in_the_file_answer_for_recorded_and_simulated_teachers(tmp_path):
    data = [row | {"scores": quality(row["completion"])} for row in rows()]
    exact = by_name(rank_policies(data, "base", None, tmp_path / "own", label_budget=450))
    assert exact["good"]["win_rate"] == pytest.approx(true_win_rate("good"), abs=1e-4)
    assert rank_policies(data, "base", [SimulatedTeacher("rater", 0.9)], tmp_path, label_budget=90)["best"] == "best"


def test_a_judge_over_http_is_paid_by_the_token_within_the_budget(tmp_path):
    words = {"base": " so", "kind": " kind", "rude": " rude"}
    data = [{"prompt": f"{one} ?", "completion": words[name], "policy": name} for name in words for one in range(40)]
    respond, usages = billed(scores_goodness)
    with judge_server(respond) as (url, _):
        judge = OpenAIJudge("judge", "m", url, group_size=4, price={"input": 1000.0, "output": 1000.0})
        result = rank_policies(data, "base", [judge], tmp_path, cost_budget=6, trusted=["judge"])
    paid = sum(one["prompt_tokens"] + one["completion_tokens"] for one in usages) / 1000
    assert (result["best"], by_name(result)["rude"]["win_rate"]) == ("kind", 0)
    assert 4 < paid == pytest.approx(result["spend"])
    assert paid <= 6


def test_a_sheet_with_a_row_of_totals_and_a_missing_rating_is_read(tmp_path):
    sheet = tmp_path / "rows.csv"
    sheet.write_text(
        "Prompt;Completion;Model;Scores\nA?;x;old;1\nA?;y;new;2,5\nB?;x;old;n/a\nB?;y;new;0\nTotal;;;3,5\n"
    )
    new = by_name(rank_policies(sheet, "old", None, tmp_path / "run", label_budget=9))["new"]
    assert (new["win_rate"], new["labels"]) == (1, 1)


def test_the_command_prints_a_table_or_json_and_a_dry_run_buys_nothing(tmp_path, cli):
    named = [{"question": row["prompt"], "Response": row["completion"], "who": row["policy"]} for row in rows()]
    teachers = tmp_path / "teachers.yaml"
    (tmp_path / "ask.py").write_text("from tests.ranking.world import better\nask = lambda pairs: map(better, pairs)")
    function = f"kind: function, function: '{tmp_path}/ask.py:ask'"
    teachers.write_text(f"- {{name: expert, {function}}}\n- {{name: judge, cost: 0.1, {function}}}")
    command = ["rank", write_jsonl(tmp_path / "rows.jsonl", named), "--baseline", "base", "--teachers", teachers]
    command += ["--columns", "prompt=question", "policy=who", "--cost_budget", 90, "--output_dir", tmp_path / "run"]
    assert "no teacher is trusted" in cli(*command)[2]

    command += ["--trusted", "expert"]
    plan = json.loads(cli(*command, "--dry_run", "--json")[1])["teachers"]
    assert "nobody was asked" in cli(*command, "--dry_run")[1]
    assert not (tmp_path / "run").exists()
    result = json.loads(cli(*command, "--json")[1])
    assert (
        (result["labels"], result["judges_votes"]) == (plan["expert"]["labels"], plan["judge"]["labels"]) == (60, 300)
    )
    table = cli(*command)[1]
    assert table.splitlines()[1].startswith("best")
    assert " ".join(table.split()).endswith(result["conclusion"])
    assert "Use best." in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"baseline": "old"}, "No policy is named 'old'.*'base'"),
        ({"data": rows({"base": 0})}, "only the baseline"),
        ({"data": [{"prompt": "a", "completion": "b"}]}, "It needs `prompt`, `completion` and `policy`"),
        ({"data": [*rows(), {"prompt": "a", "completion": "b", "policy": " "}]}, "row 601: `policy` is empty"),
        ({"data": [*rows(), {"prompt": "a", "completion": "b", "policy": "lost"}]}, "'lost' shares no prompt"),
        ({"data": rows({"base": 0} | dict.fromkeys(map(str, range(201)), 0), 1)}, "at most 200"),
        ({"label_budget": None}, "no budget"),
        ({"confidence": 95}, "such as 0.95"),
    ],
)
def test_bad_input_is_refused_before_anything_is_bought(change, message, tmp_path):
    expert, asked = teacher()
    given = {"data": rows(), "baseline": "base", "teachers": [expert], "output_dir": tmp_path, "label_budget": 9}
    with pytest.raises(InputError, match=message):
        rank_policies(**given | change)
    assert not asked


def test_a_trainers_checkpoints_are_sampled_once_and_again_if_their_weights_change(base, tmp_path, caplog):
    shutil.copytree(base, tmp_path / "job" / "checkpoint-5")
    tiny.save_model(tmp_path / "job" / "checkpoint-20", seed=1)
    longer = Teacher("longer", lambda pairs: [float(len(one.response_b) > len(one.response_a)) for one in pairs])
    prompts = [{"prompt": row["prompt"]} for row in tiny.rows(20)]

    def ranked():
        caplog.clear()
        settings = {"policies": [tmp_path / "job"], "generation": {"max_new_tokens": 6}, "label_budget": 99}
        return by_name(rank_policies(prompts, base, [longer], tmp_path / "run", **settings))

    policies = ranked()
    assert [(name, policy["step"]) for name, policy in policies.items()][:2] == [
        ("checkpoint-5", 5),
        ("checkpoint-20", 20),
    ]
    assert (policies["checkpoint-5"]["equal"], policies["checkpoint-5"]["labels"]) == (20, 0)
    assert "Win rate against steps" in (tmp_path / "run" / "report.html").read_text()
    assert ranked() == policies
    assert "Sampling" not in caplog.text
    tiny.save_model(tmp_path / "job" / "checkpoint-5", seed=2)
    assert ranked()["checkpoint-5"]["equal"] < 20
    assert caplog.text.count("Sampling") == 1
    assert len(json_lines((tmp_path / "run" / "responses.jsonl").read_text())) == 60


def test_prompts_in_one_batch_get_what_each_would_get_alone(base):
    prompts = ["tell me", "tell me about the boat and the wave ?", "what is a cow ?"]
    sampler = Sampler(base, 1, do_sample=False, max_new_tokens=5)
    assert sampler.one_each(prompts, [{}] * 3, batch_size=3, seed=0) == [one for (one,) in sampler.candidates(prompts)]
