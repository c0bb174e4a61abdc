PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test bench validate leaderboard

demo: $(VENV)/.installed
	$(BIN)/repbandit reproduce --quick --out out/demo

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

bench: $(VENV)/.installed-dev
	$(BIN)/python tests/benchmarks/speed.py
	$(BIN)/python tests/benchmarks/scale.py
	$(BIN)/python tests/benchmarks/tables.py

validate: $(VENV)/.installed
	$(BIN)/python tests/benchmarks/certified.py

leaderboard: $(VENV)/.installed
	for name in standard unknowns; do $(BIN)/repbandit bench $$name --out out/$$name || exit 1; done
	$(BIN)/python tests/benchmarks/fill_tables.py out

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

# torch goes first, at the tested version, so that stable-baselines3 does not choose one.
$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet -e ".[sb3,dask,dev]"
	touch $@ $(VENV)/.installed
