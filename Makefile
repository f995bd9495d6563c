PYTHON ?= python3
# The oldest supported release. `make test TORCH=torch VENV=/tmp/newest` tries the newest.
TORCH ?= torch==2.13.0
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: train tensorboard test test-oldest lint reproduce

train: $(VENV)/.installed
	$(BIN)/python train.py $(ARGS)

tensorboard: $(VENV)/.installed
	$(BIN)/tensorboard --logdir runs

reproduce: $(VENV)/.installed
	$(BIN)/torch-cvar reproduce $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

# Every dependency at its lower bound in pyproject.toml, in an environment of its own.
test-oldest:
	mkdir -p $(VENV)
	grep -oE '[A-Za-z0-9_-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(VENV)/oldest.txt
	PIP_CONSTRAINT=$(abspath $(VENV)/oldest.txt) $(MAKE) test VENV=$(VENV)/oldest

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "$(TORCH)" --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet "$(TORCH)" --editable ".[dev]"
	# For the hedging notebook. It pins an old NumPy that it does not need.
	$(BIN)/python -m pip install --quiet --no-deps pfhedge
	touch $@
