"""Simulated policies. A response ends on its quality, and names nothing else."""

import random

from dal_trl import Teacher

SKILLS = {"base": 0.0, "weak": -1.0, "good": 0.3, "best": 1.5}


def rows(skills=SKILLS, prompts=150):
    return [
        {"prompt": f"Question {number}?", "completion": f"Answer: {draw(name, number, skill):.6f}", "policy": name}
        for name, skill in skills.items()
        for number in range(prompts)
    ]


def draw(name, number, skill):
    return random.Random(f"{name} {number}").gauss(skill, 1)


def quality(response):
    return float((response if isinstance(response, str) else response[-1]["content"]).split()[-1])


def true_win_rate(name, skills=SKILLS, prompts=150):
    return sum(draw(name, one, skills[name]) > draw("base", one, skills["base"]) for one in range(prompts)) / prompts


def better(pair):
    return "b" if quality(pair.response_b) > quality(pair.response_a) else "a"


def teacher(name="expert", slips=0.0, **terms):
    """With the pairs that it has been asked about."""
    asked = []

    def ask(pairs):
        for pair in pairs:
            asked.append(pair)
            slipped = random.Random(name + pair.id).random() < slips
            yield "ab"[(better(pair) == "b") != slipped]

    return Teacher(name, ask, **terms), asked
