VENV ?= .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= py
BIN := $(VENV)/Scripts
else
PYTHON ?= python3
BIN := $(VENV)/bin
endif
RECENT := -c "import sys; sys.exit(sys.version_info < (3, 11))"

.PHONY: demo docs check test harnesses thorough bench validate leaderboard venv

demo: $(VENV)/.installed
	$(BIN)/repbandit reproduce --quick --out out/demo

# Any warning, such as a broken link, fails the build.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . out/site
	@echo "The site is out/site/index.html"

check: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow and not harness"

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not harness"

# It downloads two small models from Hugging Face.
harnesses: $(VENV)/.installed-harnesses
	$(BIN)/pytest -q -m harness tests/harnesses tests/rl/test_shared_env.py tests/test_docs.py

thorough: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal --thorough -m "not harness"

bench: $(VENV)/.installed-dev
	$(BIN)/python tests/benchmarks/speed.py
	$(BIN)/python tests/benchmarks/releases.py
	$(BIN)/python tests/benchmarks/scale.py
	$(BIN)/python tests/benchmarks/tables.py
	$(BIN)/python tests/benchmarks/studies.py

validate: $(VENV)/.installed
	$(BIN)/python tests/benchmarks/certified.py
	$(BIN)/python tests/benchmarks/small_gaps.py
	$(BIN)/python tests/benchmarks/bayes.py
	$(BIN)/python tests/benchmarks/untidy.py
	$(BIN)/python tests/benchmarks/unseen.py
	$(BIN)/python tests/benchmarks/changes.py
	$(BIN)/python tests/benchmarks/items.py
	$(BIN)/python tests/benchmarks/mean_regret.py
	$(BIN)/python tests/benchmarks/goals.py
	$(BIN)/python tests/benchmarks/questions.py
	$(BIN)/python tests/benchmarks/learned.py

leaderboard: $(VENV)/.installed
	$(BIN)/python tests/benchmarks/leaderboard.py --run
	for name in goals unknowns calibration; do $(BIN)/repbandit bench $$name --out out/$$name || exit 1; done
	$(BIN)/python tests/benchmarks/fill_tables.py out
	$(BIN)/python tests/benchmarks/pictures.py

# An environment that an old Python or a cut-off attempt left behind is made again.
venv:
	@$(BIN)/python $(RECENT) 2>/dev/null && $(BIN)/python -m pip --version >/dev/null 2>&1 || { \
	  $(PYTHON) $(RECENT) || { echo "$(PYTHON) is missing or older than 3.11; try: make PYTHON=python3.12" >&2; exit 1; }; \
	  test ! -e $(VENV) || test -e $(VENV)/pyvenv.cfg || { echo "$(VENV) is no virtual environment; set VENV" >&2; exit 1; }; \
	  $(PYTHON) -m venv --clear $(VENV); }

$(VENV)/.installed: pyproject.toml | venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-docs: pyproject.toml | venv
	$(BIN)/python -m pip install --quiet -e ".[docs]"
	touch $@ $(VENV)/.installed

# torch goes first, at the tested version, so that stable-baselines3 does not choose one.
$(VENV)/.installed-dev: pyproject.toml | venv
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet -e ".[sb3,dask,dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-harnesses: pyproject.toml | venv
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet -e ".[inspect,lm-eval,minari]" pytest hypothesis
	touch $@ $(VENV)/.installed
