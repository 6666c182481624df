"""A judge behind any OpenAI-compatible server."""

import os
import threading
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from statistics import fmean
from typing import Any
from urllib.parse import parse_qsl

from dal_trl._lazy import import_extra
from dal_trl._threads import in_background
from dal_trl.data.groups import ResponseGroup
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Pair, Record
from dal_trl.errors import InputError, TeacherError
from dal_trl.teachers.base import DEFAULT_RUBRIC, Teacher
from dal_trl.teachers.chat_client import ChatClient, Message
from dal_trl.teachers.chat_replies import SHORTEST_CUT, Kind, Outcome, Reader
from dal_trl.teachers.chat_request import LONG_REPLY, SHORT_REPLY, ChatRequest
from dal_trl.teachers.group_question import GroupQuestion
from dal_trl.teachers.judging import both_orders, question
from dal_trl.teachers.price import Price, about_tokens

Question = Pair | ResponseGroup

DEFAULT_KEY_VARIABLE = "OPENAI_API_KEY"
# After this many unclear replies in a row an easy pair is asked, to tell a wrong set-up from odd pairs.
UNCLEAR_BEFORE_CHECK = 3
EASY_PAIR = Pair("check", "What is two and two?", "Four.", "A chair.")
# A judge that gives no verdict this often in a row is of no use as it is set up, whatever the reason.
MOST_PASSES_IN_A_ROW = 20
# Before anything is billed, a reply is taken to have so many tokens: a word, each score, and any reasoning.
VERDICT_TOKENS = 2
SCORE_TOKENS = 7
REASONING_TOKENS = 200
# A typical pair's cost is the mean over so many.
SAMPLED_PAIRS = 64


class OpenAIJudge(Teacher):
    """A pair is asked in both orders, and read from log-probabilities where the server gives them. With a
    `group_size` above 2, `columns` or `reasoning`, it is asked once for a score of each response.

    Args:
        base_url: the server; by default the client's own, which is OpenAI's or `$OPENAI_BASE_URL`.
        api_key_env: the environment variable that holds the key. The key itself is never stored or logged.
        concurrency: the most requests under way at once.
        timeout: seconds for one request.
        max_retries: for a fault of the server. The client waits as long as Retry-After says.
        request: further fields of the request, such as `{"max_tokens": 2000}`. A None takes a field out.
            Fields that the server rejects are left out, and the reply's limit rises if the model thinks first.
        price: `input` and `output`, the money for a million tokens. It takes the place of `cost`.
        columns: those of the prompt's row that the judge is shown, such as a reference answer.
        reasoning: whether it is asked to compare the responses in words before it scores them.
    """

    kind = "openai"
    trusted = False
    noun = "Teacher"  # what its errors call it
    reader: Reader | None = None

    def __init__(
        self,
        name: str,
        model: str,
        base_url: str | None = None,
        api_key_env: str = DEFAULT_KEY_VARIABLE,
        rubric: str = DEFAULT_RUBRIC,
        concurrency: int = 4,
        timeout: float = 60.0,
        max_retries: int = 5,
        logprobs: bool = True,
        request: dict[str, Any] | None = None,
        price: Mapping[str, float] | None = None,
        columns: Sequence[str] = (),
        reasoning: bool = False,
        **terms: Any,
    ) -> None:
        self.columns = [columns] if isinstance(columns, str) else [str(column) for column in columns or ()]
        self.reasoning = bool(reasoning)
        super().__init__(name, **terms)
        if price is not None:
            self.price = Price.checked(price, f"{self.noun} {name!r}")
        self.model = model
        self.base_url = base_url
        self.api_key_env = api_key_env
        self.rubric = rubric
        self.concurrency = int(self._number(concurrency, "concurrency", least=1))
        self.timeout = self._number(timeout, "timeout")
        self.max_retries = int(self._number(max_retries, "max_retries"))
        reply_limit = LONG_REPLY if self.takes_groups else SHORT_REPLY
        self._request = ChatRequest(request or {}, logprobs and not self.takes_groups, reply_limit)
        self._counting = threading.Lock()
        self._passes_in_a_row = 0
        self._has_worked = False
        self._stopping = threading.Event()
        self.cost = self.cost_of(EASY_PAIR)

    @property
    def takes_groups(self) -> bool:
        return self.group_size > 2 or bool(self.columns) or self.reasoning

    @property
    def request(self) -> dict[str, Any]:
        return self._request.fields

    @request.setter
    def request(self, fields: dict[str, Any]) -> None:
        self._request = ChatRequest({"temperature": None, "max_tokens": None} | fields, self.logprobs)

    @property
    def logprobs(self) -> bool:
        return self._request.logprobs

    @logprobs.setter
    def logprobs(self, wanted: bool) -> None:
        self._request.logprobs = wanted

    def prepare(self, records: Sequence[Record]) -> None:
        self._openai = import_extra("openai", "openai", f"{self.noun} {self.name!r}")
        own_server = self.base_url or os.environ.get("OPENAI_BASE_URL")
        if not self._key() and not (own_server and self.api_key_env == DEFAULT_KEY_VARIABLE):
            raise InputError(
                f"{self.noun} {self.name!r} has no key. Set the environment variable named by `api_key_env`."
            )

    def brief(self) -> dict[str, str]:
        return super().brief() | ({"columns": ", ".join(self.columns)} if self.columns else {})

    def cost_of(self, question: Question) -> float:
        return self.cost if self.price is None else self.price.of(self._expected_tokens(question))

    def size_up(self, pool: PairPool) -> None:
        if self.price is not None and pool.pair_count:
            places = range(0, pool.pair_count, pool.pair_count // SAMPLED_PAIRS + 1)
            self.cost = fmean(self.cost_of(pool.at(place).pair) for place in places)

    def stop(self) -> bool:
        self._stopping.set()
        return True

    def questions(self, pair: Pair) -> list[str]:
        """What is sent about a pair: one request each."""
        if self.takes_groups:
            return self.requests_about(ResponseGroup.of_pair(pair))
        return [question(pair, self.rubric, swapped) for swapped in (False, True)]

    def requests_about(self, question: Question) -> list[str]:
        return [message.text for message in self._messages(question)]

    def answers(self, pairs: list[Pair]) -> Iterator[dict[int, Any]]:
        return super().answers(pairs) if self.takes_groups else self._replies(pairs)

    def group_answers(self, groups: list[ResponseGroup]) -> Iterator[dict[int, Any]]:
        for name in self.columns:
            if not any(name in group.columns for group in groups):
                known = ", ".join(groups[0].columns) or "none"
                raise TeacherError(
                    f"{self.noun} {self.name!r} is to be shown the column {name!r}, which these rows do not have. "
                    f"Their other columns are: {known}. Mend its `columns`."
                )
        return self._replies(groups)

    def _replies(self, questions: Sequence[Question]) -> Iterator[dict[int, Any]]:
        """After a failure or Ctrl-C no new question is begun, but those under way are waited for: they are paid."""
        self._stopping.clear()
        client = self._connect()
        waiting = list(enumerate(questions))[::-1]
        running: dict[Future[Outcome], int] = {}
        unclear: dict[int, Outcome] = {}
        failure: BaseException | None = None
        with client.client:
            while True:
                while waiting and len(running) < self.concurrency and not (failure or self._stopping.is_set()):
                    index, one = waiting.pop()
                    running[in_background(self._judge, client, one)] = index
                if not running:
                    break
                try:
                    finished = wait(running, return_when=FIRST_COMPLETED).done
                except KeyboardInterrupt as interrupt:
                    if isinstance(failure, KeyboardInterrupt):
                        raise
                    failure = interrupt
                    self._stopping.set()
                    continue
                done = {running.pop(future): future for future in finished}
                failure = failure or next(filter(None, (future.exception() for future in finished)), None)
                outcomes = {index: future.result() for index, future in done.items() if not future.exception()}
                works = any(one.kind is Kind.VERDICT for one in outcomes.values())
                self._has_worked |= works
                settled = {index: one for index, one in outcomes.items() if self._is_settled(one)}
                unclear |= {index: one for index, one in outcomes.items() if index not in settled}

                needs_a_check = len(unclear) >= UNCLEAR_BEFORE_CHECK or not (running or waiting)
                if unclear and needs_a_check and not (works or failure):
                    works = client.ask(self._easy_message(), is_new=not self._has_worked).kind is Kind.VERDICT
                    failure = None if works else self._set_up_wrongly(next(iter(unclear.values())))
                if works:
                    self._has_worked = True
                    settled = unclear | settled
                    unclear = {}
                yield {index: self._reply(questions[index], one) for index, one in settled.items()}
                if settled and self._passes_in_a_row >= MOST_PASSES_IN_A_ROW:
                    self._passes_in_a_row = 0
                    failure = failure or self._passes_on_everything(*settled.values())
        if failure:
            raise failure

    def _connect(self) -> ChatClient:
        self.prepare([])
        address, _, query = (self.base_url or os.environ.get("OPENAI_BASE_URL", "")).partition("?")
        client = self._openai.OpenAI(
            api_key=self._key() or "none",
            base_url=address.rstrip("/").removesuffix("/chat/completions") or None,
            default_query=dict(parse_qsl(query)) or None,
            timeout=self.timeout,
            max_retries=self.max_retries,
        )
        return ChatClient(self._openai, client, self.model, self._request, self._stopping, self._count)

    def _count(self, tokens: Mapping[str, int]) -> None:
        with self._counting:
            self.tokens.update(tokens)

    def _messages(self, question: Question) -> list[Message]:
        if isinstance(question, Pair) and not self.takes_groups:
            return [Message(text, self.reader) for text in self.questions(question)]
        group = ResponseGroup.of_pair(question) if isinstance(question, Pair) else question
        asked = GroupQuestion(group, self.rubric, self.columns, self.reasoning)
        return [Message(asked.text(), asked.read, asked.response_format())]

    def _easy_message(self) -> Message:
        return self._messages(EASY_PAIR)[0]

    def _expected_tokens(self, question: Question) -> dict[str, int]:
        texts = self.requests_about(question)
        reply = VERDICT_TOKENS
        if self.takes_groups:
            size = 2 if isinstance(question, Pair) else len(question.keys)
            reply += SCORE_TOKENS * size + REASONING_TOKENS * self.reasoning
        return {"prompt": about_tokens(texts), "completion": reply * len(texts)}

    def _is_settled(self, outcome: Outcome) -> bool:
        """Until the judge has given a verdict, an error may meet every pair. So may a cut, if the rubric is long."""
        if outcome.kind is Kind.PASS and (outcome.status, outcome.reason) == (200, "too long"):
            return self._has_worked or len(self._easy_message().text.encode()) < SHORTEST_CUT
        return self._has_worked and outcome.kind in (Kind.VERDICT, Kind.PASS)

    def _key(self) -> str:
        return os.environ.get(self.api_key_env, "").strip()

    def _reply(self, question: Question, outcome: Outcome) -> Any:
        self._passes_in_a_row = self._passes_in_a_row + 1 if outcome.verdict is None else 0
        if outcome.verdict is None:
            self.pass_reasons[question.id] = self._in_words(outcome)
        return outcome.verdict

    def _judge(self, client: ChatClient, question: Question) -> Outcome:
        messages = self._messages(question)
        verdicts: list[Any] = []
        for message in messages:
            outcome = client.ask_despite_faults(message, self._easy_message(), is_new=not verdicts)
            if outcome.kind is Kind.SERVER_FAULT:
                raise self._error(outcome, "Run again when the server is back, or check its `base_url`")
            if outcome.kind is Kind.DENIED:
                raise self._error(outcome, "Check its `base_url`, `model` and key, then run again")
            if outcome.kind is not Kind.VERDICT:
                return outcome
            verdicts.append(outcome.verdict)
        if self.price is not None:
            self.bills[question.id] = self.price.of(self._billed_tokens(question, messages))
        return Outcome(Kind.VERDICT, both_orders(*verdicts) if len(verdicts) == 2 else verdicts[0])

    def _billed_tokens(self, question: Question, messages: Sequence[Message]) -> Mapping[str, int]:
        """Where the server reports none, the estimate is counted."""
        billed = sum((message.tokens for message in messages), Counter[str]())
        if billed:
            return billed
        expected = self._expected_tokens(question)
        self._count(expected)
        return expected

    def _set_up_wrongly(self, outcome: Outcome) -> TeacherError:
        if outcome.kind is Kind.CUT_OFF:
            return self._error(outcome, "Raise `max_tokens` under its `request`, or leave it out, then run again")
        return self._error(
            outcome, "It does so on an easy pair too. Check its `model`, `rubric` and `request`, then run again"
        )

    def _passes_on_everything(self, outcome: Outcome, *_: Outcome) -> TeacherError:
        fix = (
            f"It has passed on {MOST_PASSES_IN_A_ROW} pairs in a row. Check its context length and `request`, and let"
        )
        return self._error(outcome, f"{fix} it try them again with `dal-trl withdraw RUN --passes --teacher NAME`")

    def _error(self, outcome: Outcome, fix: str) -> TeacherError:
        error = TeacherError(
            f"{self.noun} {self.name!r} failed: {self._in_words(outcome)}. {fix}: recorded answers are kept."
        )
        error.__suppress_context__ = True
        return error

    def _in_words(self, outcome: Outcome) -> str:
        """Servers echo a wrong key, so it is scrubbed."""
        said = " ".join(outcome.said.replace(self._key() or "\0", "[key]").split())
        return f"{outcome.reason}: {said[:300]}"
