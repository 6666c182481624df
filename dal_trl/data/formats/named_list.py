"""A YAML file that lists named things of several kinds, such as teachers or signals."""

import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from dal_trl._files import PathLike
from dal_trl.data.formats.columns import tidy
from dal_trl.data.formats.decoding import read_text
from dal_trl.errors import InputError

# YAML would read the name `no` as false and `007` as 7, and leaves `1e-3` a string. So all is read as text, and a
# setting is converted only if its annotation names one of these types, or is a mapping of further settings.
_TAKES_MORE_THAN_TEXT = re.compile(r"\b(?:int|float|bool)\b|\[str, typing.Any\]")


def read_named_list(path: PathLike, noun: str, kinds: Mapping[str, type]) -> list[Any]:
    """A list, or a mapping from names, at the top of the file or under the plural of `noun`. Each has a `kind`.

    A `rubric` at the top is that of every one that takes a rubric and has none of its own.
    """
    try:
        content = yaml.load(read_text(Path(path)), Loader=_TextLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else str(path)
        raise InputError(f"{place}: not valid YAML ({getattr(error, 'problem', 'too deep')}). Mend it.") from None
    rubric = None
    if isinstance(content, dict):
        rubric = content.pop("rubric") if isinstance(content.get("rubric"), str) else None
        content = next((value for key, value in content.items() if tidy(key) == f"{noun}s"), content)
    if isinstance(content, dict) and all(isinstance(spec, dict) for spec in content.values()):
        content = [{"name": name, **spec} for name, spec in content.items()]
    if not (isinstance(content, list) and content and all(isinstance(spec, dict) for spec in content)):
        raise InputError(f"{path} must hold a list of {noun}s, each with a `name` and a `kind`.")
    return [_built(spec, f"{path}, {noun} {number}", noun, kinds, rubric) for number, spec in enumerate(content, 1)]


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


def _built(spec: dict[str, Any], place: str, noun: str, kinds: Mapping[str, type], rubric: str | None) -> Any:
    spec = {tidy(key): value for key, value in spec.items() if value not in ("", "null", "~")}
    kind = str(spec.pop("kind", "")).strip().lower()
    if kind not in kinds:
        raise InputError(f"{place}: `kind` must be one of {', '.join(kinds)}; got {kind!r}.")
    if "api_key" in spec:
        raise InputError(f"{place}: keys do not go in this file. Name an environment variable with `api_key_env`.")
    parameters: dict[str, inspect.Parameter] = {}
    for class_ in (class_ for class_ in kinds[kind].__mro__ if "__init__" in vars(class_)):
        own = inspect.signature(class_).parameters
        parameters = dict(own) | parameters
        if "terms" not in own:  # it passes nothing on to its base
            break
    allowed = parameters.keys() - {"ask", "terms", "tokenizer"}
    spec = ({"rubric": rubric} if rubric and "rubric" in allowed else {}) | spec
    for key in spec.keys() - allowed:
        raise InputError(f"{place}: unknown setting {key!r}. A {kind} {noun} takes: {', '.join(sorted(allowed))}.")
    for key in allowed - spec.keys():
        if parameters[key].default is inspect.Parameter.empty:
            raise InputError(f"{place}: `{key}` is missing. Add it.")
    typed = {key for key in spec if _TAKES_MORE_THAN_TEXT.search(str(parameters[key].annotation))}
    return kinds[kind](**{key: _typed(value) if key in typed else _trimmed(value) for key, value in spec.items()})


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
