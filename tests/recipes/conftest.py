import runpy
import sys

import pytest


@pytest.fixture
def run_recipe(monkeypatch, capsys):
    def run(module, *arguments):
        monkeypatch.setattr(sys, "argv", [module, *map(str, arguments)])
        monkeypatch.delitem(sys.modules, f"recipes.{module}", raising=False)
        runpy.run_module(f"recipes.{module}", run_name="__main__")
        return capsys.readouterr().out

    return run
