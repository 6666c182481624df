"""The hub gets the model, and not the data. A folder stands for the repository; nothing is pushed."""

import inspect
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from huggingface_hub import HfApi
from huggingface_hub.utils import filter_repo_objects
from trl import RewardTrainer

from dal_trl import ActiveRewardTrainer, PessimisticReward, Signal, Teacher
from tests import tiny
from tests.helpers import trained

POOL = [row | {"prompt": f"{row['prompt']} SECRET"} for row in tiny.rows(40)]
SIGNALS = [Signal("length", lambda completions: list(map(len, completions)))]


@pytest.fixture
def hub(tmp_path, monkeypatch):
    def names(root):
        return [file.relative_to(root).as_posix() for file in Path(root).rglob("*") if file.is_file()]

    def upload_folder(_, folder_path, allow_patterns=None, ignore_patterns=None, delete_patterns=("",), **__):
        for name in filter_repo_objects(names(repository), allow_patterns=list(delete_patterns)):
            (repository / name).unlink()
        for name in filter_repo_objects(
            names(folder_path), allow_patterns=allow_patterns, ignore_patterns=ignore_patterns
        ):
            (repository / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(Path(folder_path, name), repository / name)

    (repository := tmp_path / "hub").mkdir()
    monkeypatch.setattr(HfApi, "upload_folder", upload_folder)
    monkeypatch.setattr(HfApi, "create_repo", lambda *_, **__: SimpleNamespace(repo_id="someone/rm"))
    return repository


def pushed(model, folder, **options):
    teachers = [Teacher("annotator-7", tiny.oracle), Teacher("judge", tiny.oracle)]
    terms = {"train_dataset": POOL, "teachers": teachers, "trusted": ["annotator-7"], "label_budget": 10}
    trained(model, folder, push_to_hub=True, **terms, **options).save_model()


@pytest.mark.parametrize(
    "options",
    [{}, {"readout": "middle", "tune": "lora"}, {"tune": "lora"}, {"signals": SIGNALS}],
    ids=["head", "merged", "adapter", "signals"],
)
def test_what_is_pushed_loads_and_holds_no_text_and_no_name(options, deep, hub, tmp_path):
    (hub / "adapter_config.json").write_text("from an earlier push")
    pushed(deep, tmp_path / "rm", **options)
    content = b"".join(file.read_bytes() for file in hub.rglob("*") if file.is_file())
    assert b"SECRET" not in content and b"annotator-7" not in content and (hub / "README.md").is_file()
    found, expected = (
        PessimisticReward.from_pretrained(one, signals=options.get("signals")).rewards(["so ?"], [" kind"]).lower
        for one in (hub, tmp_path / "rm")
    )
    assert found.equal(expected)


def test_the_runs_data_goes_when_it_is_asked_for(base, hub, tmp_path):
    pushed(base, tmp_path / "rm", push_run_data=True)
    assert b"SECRET" in (hub / "ledger.sqlite").read_bytes()


def test_the_fifth_argument_makes_the_repository_private(base, hub, tmp_path, monkeypatch):
    asked_for = []

    def create_repo(*_, private=None, **__):
        asked_for.append(private)
        return SimpleNamespace(repo_id="someone/rm")

    monkeypatch.setattr(HfApi, "create_repo", create_repo)
    trained(base, tmp_path / "rm", label_budget=10).push_to_hub("A message", True, None, None, True)
    assert asked_for == [True]


def named_places(method):
    parameters = inspect.signature(method).parameters.values()
    return [one.name for one in parameters if one.kind == one.POSITIONAL_OR_KEYWORD]


def test_every_public_method_takes_by_place_what_trls_takes():
    overridden = [name for name in vars(ActiveRewardTrainer) if name[0] != "_" and hasattr(RewardTrainer, name)]
    assert "push_to_hub" in overridden
    for name in overridden:
        method = getattr(ActiveRewardTrainer, name)
        ours = named_places(method)
        theirs = named_places(getattr(RewardTrainer, name))
        passes_on_the_rest = inspect.getfullargspec(method).varargs is not None
        assert ours[: len(theirs)] == (theirs[: len(ours)] if passes_on_the_rest else theirs), name
