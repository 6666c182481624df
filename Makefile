PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
LOWEST := .venv/lowest
DEEPSPEED := .venv/deepspeed
AT_HAND := $(if $(wildcard $(BIN)/pytest),$(BIN)/python,$(PYTHON))
DEMO_MODEL := sentence-transformers/all-MiniLM-L6-v2

.PHONY: demo test test-gpu test-page test-slow test-sharded test-lowest test-ppo sweep pinned lint tools

demo: .venv/.demo-model
	HF_HUB_OFFLINE=1 $(BIN)/dal-trl demo --model_name_or_path $(DEMO_MODEL)

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow and not sharded and not gpu and not browser"

test-slow: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "slow and not sharded"

# With DAL_TRL_SCREENSHOTS set to a folder, it leaves pictures of the page and of each report there.
test-page: .venv/.dev .venv/.chromium
	$(BIN)/pytest -q -n 2 --dist worksteal -m browser

# A machine with a GPU often has its packages already, and no network. So this installs nothing.
test-gpu:
	@if $(AT_HAND) -c "import sys, torch; sys.exit(not torch.cuda.is_available())" 2>/dev/null; \
	then $(AT_HAND) -m pytest -q -rs tests/devices/test_gpu.py; \
	else echo "Skipped: $(AT_HAND) has no torch that finds a CUDA device."; fi

# One FSDP2 and one ZeRO-3 case; SHARDED=all runs every engine. DeepSpeed is kept apart, since it slows every import.
test-sharded: .venv/.dev $(DEEPSPEED)/.installed
	DAL_TRL_SHARDED=$(SHARDED) PYTHONPATH=$(abspath $(DEEPSPEED)) $(BIN)/pytest -q -m sharded

# The oldest versions that are supported go in front of the current ones, so the rest of the environment is shared.
test-lowest test-ppo: .venv/.dev $(LOWEST)/.installed
	PYTHONPATH=$(abspath $(LOWEST)) $(BIN)/python -c "import trl.experimental.ppo"
	PYTHONPATH=$(abspath $(LOWEST)) PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
		$(BIN)/pytest -q -p xdist -p pytest_timeout -n 2 --dist worksteal -m "(ppo or not slow) and not many_processes and not sharded" \
		tests/trainer tests/policy tests/features tests/recipes/test_recipes.py tests/test_stored_formats.py

# Every architecture that transformers offers as a sequence classifier; `make test` runs a sample.
sweep: .venv/.dev
	DAL_TRL_SWEEP=1 $(BIN)/pytest -q -rs -n 2 tests/features/test_architectures.py

# For a refactoring: the same picks, heads, verdicts and summaries as at the commit BASE.
pinned: .venv/.dev
	$(BIN)/python -m tests.pinned $(or $(BASE),HEAD)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

tools: .venv/.chromium $(LOWEST)/.installed $(DEEPSPEED)/.installed

# Torch goes first and alone: asked for among other packages, pip may pick a far larger build.
.venv/.torch: constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $$(grep '^torch==' constraints.txt)
	touch $@

.venv/.dev .venv/.demo: .venv/.%: .venv/.torch pyproject.toml
	$(INSTALL) --editable ".[$*]"
	touch $@

.venv/.demo-model: .venv/.torch pyproject.toml
	$(INSTALL) --editable .
	$(BIN)/python -c "from transformers import pipeline; pipeline('feature-extraction', '$(DEMO_MODEL)')"
	touch $@

# The system's own Chromium, or Debian's if we may install it, or else Playwright's.
.venv/.chromium: | .venv/.dev
	command -v chromium \
		|| { [ "$$(id -u)" = 0 ] && apt-get update -qq && apt-get install -y -qq --no-install-recommends chromium fonts-dejavu-core; } \
		|| $(BIN)/playwright install chromium
	touch $@

$(LOWEST)/.installed: lowest.txt | .venv/.torch
	rm -rf $(LOWEST)
	$(BIN)/pip install --quiet --no-deps --target $(LOWEST) --requirement lowest.txt
	touch $@

$(DEEPSPEED)/.installed: constraints.txt | .venv/.dev
	rm -rf $(DEEPSPEED)
	DS_ACCELERATOR=cpu DS_BUILD_OPS=0 $(INSTALL) --no-deps --target $(DEEPSPEED) deepspeed einops hjson msgpack ninja py-cpuinfo
	touch $@
