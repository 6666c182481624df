"""Dual active learning for TRL reward models: which pair to ask which teacher about."""

from typing import TYPE_CHECKING

from dal_trl._lazy import lazy_exports
from dal_trl._version import __version__ as __version__

if TYPE_CHECKING:
    from dal_trl.data.groups import ResponseGroup as ResponseGroup
    from dal_trl.data.records import Pair as Pair
    from dal_trl.design.head.posterior import Posterior as Posterior
    from dal_trl.design.learner import DualActiveLearner as DualActiveLearner
    from dal_trl.design.policies.pessimism import best_of_n as best_of_n
    from dal_trl.design.policies.pessimism import paper_radius as paper_radius
    from dal_trl.design.responses import Responses as Responses
    from dal_trl.labelling.roster import load_teachers as load_teachers
    from dal_trl.online.reward import ActiveReward as ActiveReward
    from dal_trl.people.label_studio import LabelStudioPerson as LabelStudioPerson
    from dal_trl.people.person import PagePerson as PagePerson
    from dal_trl.people.person import Person as Person
    from dal_trl.policy.generation import BestOfNPolicy as BestOfNPolicy
    from dal_trl.policy.remote import RemoteReward as RemoteReward
    from dal_trl.policy.reward import PessimisticReward as PessimisticReward
    from dal_trl.ranking.callback import WinRateCallback as WinRateCallback
    from dal_trl.ranking.rank import rank_policies as rank_policies
    from dal_trl.signals.base import ColumnSignal as ColumnSignal
    from dal_trl.signals.base import Signal as Signal
    from dal_trl.signals.models import RatingSignal as RatingSignal
    from dal_trl.signals.models import RewardModelSignal as RewardModelSignal
    from dal_trl.signals.roster import load_signals as load_signals
    from dal_trl.teachers.base import Teacher as Teacher
    from dal_trl.teachers.local_judge import LocalJudge as LocalJudge
    from dal_trl.teachers.openai_judge import OpenAIJudge as OpenAIJudge
    from dal_trl.teachers.recorded import RecordedTeacher as RecordedTeacher
    from dal_trl.teachers.recorded import SimulatedTeacher as SimulatedTeacher
    from dal_trl.teachers.reward_func import RewardFuncTeacher as RewardFuncTeacher
    from dal_trl.teachers.reward_model import RewardModelTeacher as RewardModelTeacher
    from dal_trl.trainer.config import ActiveRewardConfig as ActiveRewardConfig
    from dal_trl.trainer.trainer import ActiveRewardTrainer as ActiveRewardTrainer

__getattr__, __all__ = lazy_exports(
    __name__,
    {
        "data.groups": ["ResponseGroup"],
        "data.records": ["Pair"],
        "design.learner": ["DualActiveLearner"],
        "design.policies.pessimism": ["best_of_n", "paper_radius"],
        "design.head.posterior": ["Posterior"],
        "online.reward": ["ActiveReward"],
        "policy.generation": ["BestOfNPolicy"],
        "policy.remote": ["RemoteReward"],
        "policy.reward": ["PessimisticReward"],
        "ranking.callback": ["WinRateCallback"],
        "ranking.rank": ["rank_policies"],
        "signals.base": ["ColumnSignal", "Signal"],
        "signals.models": ["RatingSignal", "RewardModelSignal"],
        "signals.roster": ["load_signals"],
        "teachers.reward_func": ["RewardFuncTeacher"],
        "teachers.reward_model": ["RewardModelTeacher"],
        "teachers.base": ["Teacher"],
        "people.person": ["PagePerson", "Person"],
        "design.responses": ["Responses"],
        "people.label_studio": ["LabelStudioPerson"],
        "teachers.local_judge": ["LocalJudge"],
        "teachers.openai_judge": ["OpenAIJudge"],
        "teachers.recorded": ["RecordedTeacher", "SimulatedTeacher"],
        "labelling.roster": ["load_teachers"],
        "trainer.config": ["ActiveRewardConfig"],
        "trainer.trainer": ["ActiveRewardTrainer"],
    },
)
