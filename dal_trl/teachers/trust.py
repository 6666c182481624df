"""Whose taste the reward follows."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

from dal_trl.errors import InputError
from dal_trl.teachers.base import Teacher


def trusted_among(
    names: Sequence[str],
    teachers: Sequence[Teacher],
    patterns: Sequence[str] | None = None,
    remembered: Mapping[str, bool | None] | None = None,
) -> list[bool] | None:
    """For each name; None where nothing is said of anyone. An annotator `teacher/name` goes with its teacher."""
    said = {**(remembered or {}), **{teacher.name: teacher.trusted for teacher in teachers}}
    for pattern in [patterns] if isinstance(patterns, str) else patterns or []:
        matches = [name for name in names if name == pattern or fnmatchcase(name, pattern)]
        if not matches:
            raise InputError(
                f"No teacher is named {pattern!r}, so none can be trusted. There are: {', '.join(names[:20])}."
            )
        said |= dict.fromkeys(matches, True)
    found = [said.get(name, said.get(name.partition("/")[0])) for name in names]
    return None if set(found) == {None} else [bool(one) for one in found]
