import pytest

from dal_trl import Person
from tests import tiny
from tests.helpers import trained
from tests.people.sheets import tasks_in


@pytest.fixture
def waiting(base, tmp_path):
    """A run stopped for ann's first ten tasks: (train again, its folder, the tasks)."""

    def train(**options):
        teachers = [Person("ann", rationality=2.0), Person("bo", rationality=0.1, capacity=4)]
        return trained(base, tmp_path, train_dataset=tiny.unlabelled(60), **{"teachers": teachers} | options)

    return train, tmp_path, tasks_in(train().waiting_for["ann"].files[0])
