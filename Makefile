PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
PPO_TRL := .venv/trl-1.12.0

.PHONY: demo test test-ppo sweep lint

demo: .venv/.demo
	HF_HUB_OFFLINE=1 $(BIN)/dal-trl demo

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal

# The last TRL with PPO goes in front of the current one, so the rest of the environment is shared.
test-ppo: .venv/.dev $(PPO_TRL)/trl
	PYTHONPATH=$(abspath $(PPO_TRL)) $(BIN)/python -c "import trl.experimental.ppo"
	PYTHONPATH=$(abspath $(PPO_TRL)) $(BIN)/pytest -q -n 2 --dist worksteal tests/trainer tests/policy tests/recipes \
		-m "not many_processes"

# Every architecture that transformers offers as a sequence classifier; `make test` runs a sample.
sweep: .venv/.dev
	DAL_TRL_SWEEP=1 $(BIN)/pytest -q -rs -n 2 tests/features/test_architectures.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Torch goes first and alone: asked for among other packages, pip may pick a far larger build.
.venv/.torch: constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $$(grep '^torch==' constraints.txt)
	touch $@

.venv/.dev .venv/.demo: .venv/.%: .venv/.torch pyproject.toml
	$(INSTALL) --editable ".[$*]"
	touch $@

$(PPO_TRL)/trl: | .venv/.torch
	$(BIN)/pip install --quiet --no-deps --target $(PPO_TRL) trl==1.12.0
