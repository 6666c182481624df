"""A teacher who is a person, and so answers in their own time."""

import os
import re
from typing import Any

from dal_trl.errors import InputError
from dal_trl.teachers.base import DEFAULT_RUBRIC, Teacher

LARGEST_GROUP = 16


class Person(Teacher):
    """A human, who gets files of tasks and answers through `dal-trl import`.

    Args:
        format: "csv", "xlsx" or "label_studio"; by default all three are written.
        min_batch: the fewest tasks worth handing over; by default 20, or a whole round if that is smaller.
        rubric: what "better" means. It heads the workbook, and Label Studio's page.
    """

    kind = "person"
    trusted = True
    # Another person's name differs only in case, so on macOS and Windows their files would be one.
    has_namesake = False
    FORMATS = ("csv", "xlsx", "label_studio")

    def __init__(
        self,
        name: str,
        format: str | None = None,
        min_batch: int | None = None,
        rubric: str = DEFAULT_RUBRIC,
        **terms: Any,
    ) -> None:
        super().__init__(name, **terms)
        if format not in (None, *self.FORMATS):
            raise InputError(f"Teacher {name!r}: unknown format {format!r}. Choose one of: {', '.join(self.FORMATS)}.")
        self.formats = self.FORMATS if format is None else (format,)
        self.min_batch = None if min_batch is None else int(self._number(min_batch, "min_batch", least=1))
        self.rubric = rubric


class PagePerson(Person):
    """A person who labels in the browser. The run prints a link of their own, and waits for them.

    Args:
        host: the address to listen on. Anything but loopback lets others on the network reach the page, unencrypted.
        port: by default a free one, which the run keeps if it is started again.
        public_url: where a proxy shows the page, with any `{port}` filled in. By default `$DAL_TRL_PAGE_URL`.

    With a `group_size` above 2, they rate up to so many responses to a prompt at once.
    """

    kind = "page"

    def __init__(
        self, name: str, host: str = "127.0.0.1", port: int = 0, public_url: str | None = None, **terms: Any
    ) -> None:
        super().__init__(name, **terms)
        if self.group_size > LARGEST_GROUP:
            raise InputError(
                f"Teacher {name!r}: the page shows at most {LARGEST_GROUP} responses. Lower `group_size`."
            )
        self.host, self.port = host, int(self._number(port, "port", most=65535))
        self.public_url = public_url or os.environ.get("DAL_TRL_PAGE_URL") or None
        if self.public_url and not re.match(r"https?://[^/@\s]+(/|$)", self.public_url):
            raise InputError(f"Teacher {name!r}: `public_url` must start with https:// or http://, and a host's name.")
