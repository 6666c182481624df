"""Whose win rates a ranking gives."""

import os
from collections.abc import Sequence

from dal_trl._files import PathLike
from dal_trl.errors import InputError
from dal_trl.labelling.index import check_teachers
from dal_trl.labelling.roster import load_teachers
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.trust import trusted_among


def trusted_patterns(trusted: Sequence[str] | None) -> list[str] | None:
    """A lone name stands for a list of one, and an empty list for None."""
    if isinstance(trusted, str):
        return [trusted]
    return list(trusted or []) or None


def checked_teachers(teachers: Sequence[Teacher] | PathLike, patterns: Sequence[str] | None) -> list[Teacher]:
    """From a list or a YAML file. It fails now if none is trusted, and not after the policies have been sampled."""
    found = load_teachers(teachers) if isinstance(teachers, str | os.PathLike) else list(teachers or [])
    check_teachers(found)
    names = [teacher.name for teacher in found]
    trusted_names(names, trusted_among(names, found, patterns), found)
    return found


def trusted_names(names: Sequence[str], trusted: Sequence[bool] | None, teachers: Sequence[Teacher]) -> set[str]:
    """`trusted` has an entry for each of `names`, or is None. An only teacher of whom nothing is said is trusted."""
    found = {name for name, is_trusted in zip(names, trusted or [], strict=False) if is_trusted}
    if len(teachers) == 1 and teachers[0].trusted is None:
        found.add(teachers[0].name)
    if not any(teacher.name in found for teacher in teachers):
        raise InputError(
            "A win rate is what the trusted teachers would say, and no teacher is trusted. Name one with --trusted "
            "NAME, or give it `trusted: true`."
        )
    return found
