"""Teachers from a YAML file."""

import os
from typing import Any

from dal_trl._files import PathLike
from dal_trl._functions import named_function
from dal_trl.data.formats.named_list import read_named_list
from dal_trl.people.label_studio import LabelStudioPerson
from dal_trl.people.person import PagePerson, Person
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.local_judge import LocalJudge
from dal_trl.teachers.openai_judge import OpenAIJudge
from dal_trl.teachers.recorded import RecordedTeacher, SimulatedTeacher
from dal_trl.teachers.reward_func import RewardFuncTeacher
from dal_trl.teachers.reward_model import RewardModelTeacher


class _NamedFunction(Teacher):
    def __init__(self, name: str, function: str, **terms: Any) -> None:
        super().__init__(name, named_function(function, f"Teacher {name!r}"), **terms)


_JUDGES = (LocalJudge, OpenAIJudge, RewardFuncTeacher, RewardModelTeacher, _NamedFunction)
KINDS: dict[str, type[Teacher]] = {
    kind.kind: kind for kind in (*_JUDGES, Person, PagePerson, LabelStudioPerson, RecordedTeacher, SimulatedTeacher)
}


def load_teachers(path: PathLike) -> list[Teacher]:
    """A list of teachers, or a mapping from their names, at the top of the file or under `teachers`.

    The word "me", where no file has that name, is one person who labels in the browser.
    """
    if path == "me" and not os.path.exists(path):
        return [PagePerson("me")]
    return read_named_list(path, "teacher", KINDS)
