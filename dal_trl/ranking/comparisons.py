"""Each policy's responses beside the baseline's, as pairs that name no policy."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from dal_trl.data.groups import preference_of
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import OWN_LABELS, Pair, Record, Text, digest, plain_text, uniform_from
from dal_trl.data.shapes.beside import Beside
from dal_trl.data.shapes.policy_rows import PolicyResponse
from dal_trl.data.shapes.sides import as_messages, ordered
from dal_trl.errors import InputError

logger = logging.getLogger(__name__)

MOST_POLICIES = 200
MOST_NAMED = 20


@dataclass(frozen=True)
class Comparison:
    """Its pair's id and sides follow from the texts alone, so a label serves any policy that writes the same."""

    record: Record
    policy_is_b: bool

    @property
    def id(self) -> str:
        return self.record.pair.id

    def for_the_policy(self, preference: float) -> float:
        """From the probability that b is better."""
        return preference if self.policy_is_b else 1 - preference


@dataclass(frozen=True)
class Contender:
    """A policy against the baseline, on the prompts that both have answered.

    Attributes:
        comparisons: in a random order of the prompts, which is the same for every policy. Teachers get them in it.
        equal: on how many further prompts the two responses are the same.
        mean_length: in characters.
    """

    name: str
    comparisons: list[Comparison]
    equal: int
    mean_length: float


@dataclass(frozen=True)
class Contest:
    baseline: str
    baseline_prompts: int
    baseline_length: float
    contenders: list[Contender]

    @staticmethod
    def of(responses: Sequence[PolicyResponse], baseline: str, seed: int) -> "Contest":
        by_policy = _by_policy_and_prompt(responses)
        if baseline not in by_policy:
            names = ", ".join(map(repr, list(by_policy)[:MOST_NAMED]))
            raise InputError(f"No policy is named {baseline!r}, so it cannot be the baseline. There are: {names}.")
        check_count(len(by_policy) - 1)
        own = by_policy.pop(baseline)
        order = sorted(own, key=lambda key: uniform_from(seed, key))
        contenders = [_contender(name, theirs, own, order) for name, theirs in by_policy.items()]
        return Contest(baseline, len(own), _mean_length(list(own.values())), contenders)

    def pool(self) -> PairPool:
        """Every distinct pair."""
        return PairPool({one.id: one.record for each in self.contenders for one in each.comparisons}.values())


def check_count(policies: int) -> None:
    """Of those beside the baseline."""
    if not policies:
        raise InputError("There is only the baseline. Give at least one other policy.")
    if policies > MOST_POLICIES:
        raise InputError(
            f"There are {policies} policies, and at most {MOST_POLICIES} are ranked at once. Leave some out, or check "
            "that the `policy` column names the policy and not the row."
        )


def _by_policy_and_prompt(responses: Sequence[PolicyResponse]) -> dict[str, dict[str, PolicyResponse]]:
    """Several responses to one prompt are not independent, and would make the intervals too narrow."""
    found: dict[str, dict[str, PolicyResponse]] = {}
    for response in responses:
        found.setdefault(response.policy, {}).setdefault(response.prompt.key, response)
    if extra := len(responses) - sum(map(len, found.values())):
        logger.warning("Only a policy's first response to each prompt is used, so %d rows are left out.", extra)
    return found


def _contender(
    name: str, theirs: dict[str, PolicyResponse], baseline: dict[str, PolicyResponse], order: list[str]
) -> Contender:
    shared = [key for key in order if key in theirs]
    if not shared:
        raise InputError(f"{name!r} shares no prompt with the baseline. Give both the same prompts, word for word.")
    if len(shared) < len(baseline):
        message = "%r has answered %d of the baseline's %d prompts. Its win rate is on those alone."
        logger.warning(message, name, len(shared), len(baseline))
    different = [key for key in shared if not _are_equal(theirs[key].completion, baseline[key].completion)]
    comparisons = [_comparison(theirs[key], baseline[key]) for key in different]
    return Contender(name, comparisons, len(shared) - len(different), _mean_length([theirs[key] for key in shared]))


def _are_equal(first: Text, second: Text) -> bool:
    return as_messages(first, "assistant") == as_messages(second, "assistant")


def _comparison(response: PolicyResponse, baseline: PolicyResponse) -> Comparison:
    prompt = baseline.prompt
    text = prompt.text
    own = response.completion
    other = baseline.completion
    if not all(isinstance(one, str) for one in (text, own, other)):
        text = as_messages(text, "user")
        own = as_messages(own, "assistant")
        other = as_messages(other, "assistant")
    policy_is_b, texts_digest = ordered(text, own, other)
    sides = (other, own) if policy_is_b else (own, other)
    pair = Pair(digest([texts_digest, prompt.template]), text, *sides, prompt.category, prompt.template)

    a, b = (baseline, response) if policy_is_b else (response, baseline)
    raters = a.scores.keys() & b.scores.keys()
    votes = {teacher: preference_of([a.scores[teacher], b.scores[teacher]]) or 0.0 for teacher in raters}
    columns: dict[str, Beside] = {digest(side): (prompt.columns, {}) for side in sides}
    return Comparison(Record(pair, votes.pop(OWN_LABELS, None), votes, beside=columns), policy_is_b)


def _mean_length(responses: Sequence[PolicyResponse]) -> float:
    return fmean(len(plain_text(response.completion)) for response in responses)
