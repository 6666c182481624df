"""A job whose judge takes its time, and prints each pair that it is paid for."""

import signal
import sys
import time

from dal_trl import Teacher
from tests.online.test_active_reward import active, step


def slow(pairs):
    for pair in pairs:
        print(pair.id, flush=True)
        time.sleep(0.3)
        yield "a"


signal.signal(signal.SIGINT, signal.default_int_handler)  # a job that is started in the background ignores it
step(active(*sys.argv[1:], [Teacher("slow", slow)], label_budget=1000), 0)
