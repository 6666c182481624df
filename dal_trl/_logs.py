"""Progress messages go to stderr, unless the user's program has set up logging of its own."""

import logging
import sys


class _Fallback(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:
            from tqdm import tqdm

            tqdm.write(self.format(record), file=sys.stderr)


def show_progress(is_main_process: bool = True) -> None:
    logger = logging.getLogger("dal_trl")
    if not any(isinstance(handler, _Fallback) for handler in logger.handlers):
        logger.addHandler(_Fallback())
        logger.setLevel(logger.level or logging.INFO)
    if not is_main_process:
        logger.setLevel(logging.ERROR)


def is_worth_logging(count: int) -> bool:
    """For what may happen at every step: the 1st time, the 10th, the 100th and so on."""
    return str(count).rstrip("0") == "1"
