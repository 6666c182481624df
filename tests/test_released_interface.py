"""A program that was written against a release keeps working."""

import json

import pytest

import dal_trl
from tests.fixtures.interface import interface, public_names
from tests.helpers import ROOT


@pytest.fixture(params=["0.1", "0.2", "0.3", "0.4"])
def released(request):
    return json.loads((ROOT / "tests" / "fixtures" / f"interface-{request.param}.json").read_text())


@pytest.fixture(scope="module")
def today():
    return interface()


def test_names_and_arguments(released, today):
    assert released["names"].keys() <= today["names"].keys()
    for name, old in released["names"].items():
        if old:
            new = today["names"][name]
            assert new["places"][: len(old["places"])] == old["places"], name
            assert old["defaults"].keys() <= new["defaults"].keys(), name
            for argument, default in new["defaults"].items():
                was = old["defaults"].get(argument)
                assert was in (default, "required") or (was is None and default != "required"), (name, argument)


def test_commands_flags_and_choices(released, today):
    for command, flags in released["flags"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(today["flags"][command][flag]), (command, flag)


def test_every_public_name_exists(today):
    assert public_names() - today["names"].keys() == set()


def test_every_export_is_listed_as_public():
    assert set(dal_trl.__all__) - public_names() == set()
