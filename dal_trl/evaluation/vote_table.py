"""The votes of a file as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dal_trl.data.records import Record, digest
from dal_trl.design.arrays import Array
from dal_trl.teachers.base import Teacher


@dataclass
class VoteTable:
    """`answers` is [pairs, teachers], NaN where a teacher has none; the other arrays are [pairs]."""

    teachers: list[str]
    category_names: list[str]
    answers: Array
    categories: Array
    prompts: Array
    gold: Array
    truth: Array

    @staticmethod
    def of(records: Sequence[Record], teachers: Sequence[Teacher]) -> "VoteTable":
        """Ask teachers who answer from the dataset about everything they can answer."""
        answers = np.full((len(records), len(teachers)), np.nan)
        for seat, teacher in enumerate(teachers):
            teacher.prepare(records)
            rows = [row for row, record in enumerate(records) if teacher.can_answer(record)]
            for arrived in teacher.answers([records[row].pair for row in rows]):
                answers[[rows[index] for index in arrived], seat] = list(arrived.values())
        names, categories = np.unique([record.pair.category or "all" for record in records], return_inverse=True)
        prompts = np.unique([digest(r.pair.prompt or r.pair.id) for r in records], return_inverse=True)[1]
        gold, truth = (np.array([getattr(record, name) for record in records], float) for name in ("gold", "truth"))
        return VoteTable(
            [teacher.name for teacher in teachers], names.tolist(), answers, categories, prompts, gold, truth
        )
