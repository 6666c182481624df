"""Reading and filling in people's files, as a labeller would."""

import csv

from tests import tiny


def tasks_in(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def answer_sheet(path, tasks, answers=None):
    answers = answers or ["Right" if task["response_b"].split()[-1] in tiny.GOOD else " A " for task in tasks]
    lines = [f"{task['task']};{answer}" for task, answer in zip(tasks, answers, strict=True)]
    path.write_text("\r\n".join(["My answers", "Task;Answer", *lines]), encoding="utf-16")
    return path


def save_sheet(path, tasks, encoding="utf-8-sig"):
    with open(path, "w", encoding=encoding, errors="replace", newline="") as file:
        writer = csv.DictWriter(file, list(tasks[0]))
        writer.writeheader()
        writer.writerows(tasks)
    return path


def answered(tasks):
    return [task | {"answer": "b" if task["response_b"].split()[-1] in tiny.GOOD else "a"} for task in tasks]
