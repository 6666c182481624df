"""The votes of a file as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dal_trl.data.pair_pool import PairPool, as_pairs
from dal_trl.data.records import Record, digest
from dal_trl.data.style import style_differences
from dal_trl.design.arrays import Array
from dal_trl.teachers.base import Teacher


@dataclass
class VoteTable:
    """`pair`, `teacher_index` and `y` are [votes], in the order of the pairs. The other arrays are [pairs]."""

    teachers: list[str]
    category_names: list[str]
    pair: Array
    teacher_index: Array
    y: Array
    categories: Array
    prompts: Array
    gold: Array
    truth: Array
    weight: Array
    style: Array

    @property
    def answers(self) -> Array:
        """[pairs, teachers], NaN where a teacher has none."""
        answers = np.full((len(self.gold), len(self.teachers)), np.nan)
        answers[self.pair, self.teacher_index] = self.y
        return answers

    def majority(self, among: Array) -> Array:
        """[pairs]: gold, or else the side that the teachers marked in `among` lean to; NaN where they have no vote."""
        theirs = among[self.teacher_index]
        lead, count = (np.bincount(self.pair[theirs], w, len(self.gold)) for w in (self.y[theirs] - 0.5, None))
        return np.where(np.isnan(self.gold), np.where(count > 0, (np.sign(lead.round(9)) + 1) / 2, np.nan), self.gold)

    @staticmethod
    def of(records: Sequence[Record], teachers: Sequence[Teacher]) -> "VoteTable":
        """Ask teachers who answer from the dataset about everything they can answer."""
        records, votes = PairPool(as_pairs(records)), []
        for teacher_index, teacher in enumerate(teachers):
            teacher.prepare(records)
            rows = teacher.rows_in(records)
            for arrived in teacher.answers([records[row].pair for row in rows]):
                votes += [(rows[index], teacher_index, y) for index, y in arrived.items() if y is not None]
        pair, teacher_indices, y = (np.array(column) for column in zip(*sorted(votes), strict=True))
        names, categories = np.unique([record.pair.category or "all" for record in records], return_inverse=True)
        prompts = np.unique([digest(r.pair.prompt or r.pair.id) for r in records], return_inverse=True)[1]
        gold, truth, weight = (
            np.array([getattr(r, name) for r in records], float) for name in ("gold", "truth", "weight")
        )
        style = np.array([style_differences(record.pair) for record in records])
        voters = [teacher.name for teacher in teachers]
        return VoteTable(
            voters, names.tolist(), pair, teacher_indices, y, categories, prompts, gold, truth, weight, style
        )
