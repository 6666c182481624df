"""Teachers from a YAML file."""

import inspect
from pathlib import Path
from typing import Any

import yaml

from dal_trl._files import PathLike
from dal_trl.data.formats.columns import tidy
from dal_trl.data.formats.decoding import read_text
from dal_trl.errors import InputError
from dal_trl.people.label_studio import LabelStudioPerson
from dal_trl.people.person import Person
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.local_judge import LocalJudge
from dal_trl.teachers.openai_judge import OpenAIJudge
from dal_trl.teachers.recorded import RecordedTeacher, SimulatedTeacher

KINDS: dict[str, type[Teacher]] = {
    kind.kind: kind for kind in (LocalJudge, OpenAIJudge, Person, LabelStudioPerson, RecordedTeacher, SimulatedTeacher)
}
# YAML would read the name `no` as false and `007` as 7, and leaves `1e-3` a string, so all is read as text
# and only these are converted.
NUMERIC = {
    *("rationality", "cost", "capacity", "batch_size", "accuracy", "seed", "prefers_longer"),
    *("concurrency", "timeout", "max_retries", "max_length", "logprobs", "request", "trusted", "min_batch"),
}


def load_teachers(path: PathLike) -> list[Teacher]:
    """A list of teachers, or a mapping from their names, at the top of the file or under `teachers`."""
    try:
        content = yaml.load(read_text(Path(path)), Loader=_TextLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else str(path)
        raise InputError(f"{place}: not valid YAML ({getattr(error, 'problem', 'too deep')}). Mend it.") from None
    if isinstance(content, dict):
        content = next((value for key, value in content.items() if tidy(key) == "teachers"), content)
    if isinstance(content, dict) and all(isinstance(spec, dict) for spec in content.values()):
        content = [{"name": name, **spec} for name, spec in content.items()]
    if not (isinstance(content, list) and content and all(isinstance(spec, dict) for spec in content)):
        raise InputError(f"{path} must hold a list of teachers, each with a `name` and a `kind`.")
    return [_teacher(spec, f"{path}, teacher {number}") for number, spec in enumerate(content, 1)]


class _TextLoader(yaml.BaseLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} appears twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        mapping = super().construct_mapping(node, deep=True)
        shared = mapping.pop("<<", {})
        return shared | mapping if isinstance(shared, dict) else mapping


def _teacher(spec: dict[str, Any], place: str) -> Teacher:
    spec = {tidy(key): value for key, value in spec.items() if value not in ("", "null", "~")}
    kind = str(spec.pop("kind", "")).strip().lower()
    if kind not in KINDS:
        raise InputError(f"{place}: `kind` must be one of {', '.join(KINDS)}; got {kind!r}.")
    if "api_key" in spec:
        raise InputError(f"{place}: keys do not go in this file. Name an environment variable with `api_key_env`.")
    parameters = {
        name: parameter
        for class_ in reversed(KINDS[kind].__mro__)
        if class_ in (Teacher, Person, KINDS[kind])
        for name, parameter in inspect.signature(class_).parameters.items()
    }
    allowed = parameters.keys() - {"ask", "terms", "tokenizer"}
    for key in spec.keys() - allowed:
        raise InputError(f"{place}: unknown setting {key!r}. A {kind} teacher takes: {', '.join(sorted(allowed))}.")
    for key in allowed - spec.keys():
        if parameters[key].default is inspect.Parameter.empty:
            raise InputError(f"{place}: `{key}` is missing. Add it.")
    return KINDS[kind](**{key: _typed(value) if key in NUMERIC else _trimmed(value) for key, value in spec.items()})


def _trimmed(value: Any) -> Any:
    return value.strip() if isinstance(value, str) else value


def _typed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _typed(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_typed(part) for part in value]
    for number in (int, float):
        try:
            return number(value)
        except ValueError:
            continue
    return {"true": True, "yes": True, "false": False, "no": False, "null": None}.get(value.lower(), value)
