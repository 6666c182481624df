import gc
import os

os.environ.update(
    HF_HUB_OFFLINE="1", OMP_NUM_THREADS="1", TRL_EXPERIMENTAL_SILENCE="1", TOKENIZERS_PARALLELISM="false"
)

import pytest
from hypothesis import settings

from tests import tiny
from tests.helpers import make_trainer

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Every training run collects garbage, and would otherwise walk all that torch and transformers have imported."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["DAL_TRL_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def no_wait_for_a_last_undo(monkeypatch):
    monkeypatch.setattr("dal_trl.people.page.task_queue.LAST_UNDO_SECONDS", 0.0)


@pytest.fixture(scope="session")
def base(tmp_path_factory):
    return tiny.save_model(tmp_path_factory.mktemp("gemma3"))


@pytest.fixture(scope="session")
def deep(tmp_path_factory):
    return tiny.save_model(tmp_path_factory.mktemp("deep"), layers=4)


@pytest.fixture(scope="session")
def middle_run(deep, tmp_path_factory):
    options = {"label_budget": 60, "eval_dataset": tiny.pool(40, seed=1), "readout": "middle"}
    trainer = make_trainer(deep, tmp_path_factory.mktemp("middle"), **options)
    trainer.train()
    trainer.save_model()
    return trainer.args.output_dir


@pytest.fixture(scope="session")
def finished_run(base, tmp_path_factory):
    options = {"label_budget": 60, "eval_dataset": tiny.pool(40, seed=1), "use_cpu": True}
    trainer = make_trainer(base, tmp_path_factory.mktemp("run"), **options)
    trainer.train()
    trainer.save_model()
    return trainer.args.output_dir


@pytest.fixture
def cli(capsys):
    """Run a command in this process: (exit code, stdout, stderr)."""
    from dal_trl.cli import main

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
