"""A person who answers in a live Label Studio project."""

import os
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from dal_trl._lazy import import_extra
from dal_trl.data.records import Pair, Record, digest, shown_texts
from dal_trl.data.shapes.replies import OUR_QUESTION, Reply, label_studio_replies
from dal_trl.errors import InputError, TeacherError
from dal_trl.people.person import Person
from dal_trl.people.tasks import LABEL_STUDIO_CONFIG, task_data

PAGE_SIZE = 100
# A request that failed may still have been carried out, so none is repeated blindly.
ONCE = {"max_retries": 0}


class Outage(TeacherError):
    """Label Studio cannot be reached just now."""


class LabelStudioPerson(Person):
    """The run makes a project of its own, sends tasks to it and collects the answers.

    Args:
        url: the server; by default `$LABEL_STUDIO_URL`.
        api_key_env: the environment variable that holds a personal access token or a legacy token.
    """

    kind = "label_studio"

    def __init__(
        self, name: str, url: str | None = None, api_key_env: str = "LABEL_STUDIO_API_KEY", **terms: Any
    ) -> None:
        super().__init__(name, **terms)
        self.url, self.api_key_env = url, api_key_env
        self._client: Any = None
        self._project: tuple[str, int] | None = None

    def prepare(self, records: Sequence[Record]) -> None:
        sdk = import_extra("label_studio_sdk", "label-studio", f"Teacher {self.name!r}")
        self.url = (self.url or os.environ.get("LABEL_STUDIO_URL", "")).rstrip("/")
        if not self.url or not self._key():
            raise InputError(
                f"Teacher {self.name!r} needs a `url`, and a key in the variable {self.api_key_env}. Set them."
            )
        self._client = sdk.LabelStudio(base_url=self.url, api_key=self._key(), timeout=60)

    @property
    def project_url(self) -> str:
        return f"{self.url}/projects/{self._project[1] if self._project else ''}"

    def sync(self, run_id: str, outstanding: dict[str, Pair]) -> tuple[list[Reply], list[str]]:
        """Make the project's unanswered tasks be `outstanding`, once each, and return all its answers.

        The server is asked what it has every time, so this can be broken off and repeated at any point.
        """
        import httpx
        from label_studio_sdk.core.api_error import ApiError

        try:
            project = self._find_or_make_project(run_id)
            tasks = self._tasks(project)
            self._send(project, tasks, outstanding)
        except (httpx.HTTPError, ApiError) as error:
            status = getattr(error, "status_code", None)
            said = f"{status} {getattr(error, 'body', '')}" if status else type(error).__name__
            said = f"Label Studio at {self.url} answers {said.replace(self._key(), '[key]')[:200]}."
            self._project = None
            if status in (400, 401, 403, 404):
                raise TeacherError(
                    f"{said} Check the `url` of {self.name!r}, and the key in {self.api_key_env}."
                ) from None
            raise Outage(said) from None
        answered = [(f"Label Studio, task {task['id']}", task) for task in tasks if task["annotations"]]
        return label_studio_replies(answered, OUR_QUESTION)

    def _key(self) -> str:
        return os.environ.get(self.api_key_env, "").strip()

    def _find_or_make_project(self, run_id: str) -> int:
        if self._project is None or self._project[0] != run_id:
            mark = digest([run_id, self.name])[:10]
            found = [one.id for one in self._client.projects.list(title=mark) if mark in one.title]
            settings = {"label_config": LABEL_STUDIO_CONFIG, "request_options": ONCE}
            made = found or [self._client.projects.create(title=f"dal-trl {self.name[:28]} {mark}", **settings).id]
            self._project = run_id, min(made)
        return self._project[1]

    def _tasks(self, project: int) -> list[dict[str, Any]]:
        from label_studio_sdk.core.api_error import ApiError

        tasks: list[dict[str, Any]] = []
        while len(tasks) % PAGE_SIZE == 0:
            try:
                page = self._client.tasks.list(
                    project=project, fields="all", page=len(tasks) // PAGE_SIZE + 1, page_size=PAGE_SIZE
                )
            except ApiError as error:
                if error.status_code == 404 and tasks:  # past the last page
                    break
                raise
            if not page.items:
                break
            tasks += [{"id": one.id, "data": one.data, "annotations": one.annotations or []} for one in page.items]
        return [task for task in tasks if "task" in task["data"]]

    def _send(self, project: int, tasks: list[dict[str, Any]], outstanding: dict[str, Pair]) -> None:
        copies = defaultdict(list)
        for task in sorted(tasks, key=lambda task: (not task["annotations"], task["id"])):
            copies[task["data"]["task"]].append(task)
        for name, found in copies.items():
            for task in found[name in outstanding :]:
                if not task["annotations"]:
                    self._client.tasks.delete(str(task["id"]), request_options=ONCE)
        new = [
            task_data([name, *shown_texts(pair)], self.rubric)
            for name, pair in outstanding.items()
            if name not in copies
        ]
        if new:
            self._client.projects.import_tasks(project, request=[{"data": data} for data in new], request_options=ONCE)
