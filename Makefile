PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
BOARDS_VENV := .venv-boards
PARALLEL := --numprocesses auto --dist loadgroup

.PHONY: demo boards test test-release kernel lint docs bench

demo: $(VENV)/.installed
	$(BIN)/safepulse demo --out out/demo

# Only what the commands for boards need, in an environment that the other targets never use
boards:
	$(PYTHON) -m venv $(BOARDS_VENV)
	$(BOARDS_VENV)/bin/pip install --quiet --no-warn-conflicts --requirement requirements-boards.txt
	$(BOARDS_VENV)/bin/pip install --quiet --no-deps .
	@echo "Installed. To use it, run: . $(BOARDS_VENV)/bin/activate"

test: kernel
	$(BIN)/pytest $(PARALLEL)

# The other worker can starve a test that is marked `wall_clock`. Only those get a second try.
test-release: kernel
	$(BIN)/python tests/second_try.py $(PARALLEL) -m release --durations=15

# Compiled once here, and not in every worker of the tests
kernel: $(VENV)/.installed-dev
	$(BIN)/python -c "import safepulse as s; [s.run(s.example(n).replace(devices=8)) for n in ('sp3', 'households')]"

lint: $(VENV)/.installed-dev .stubs/.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/mypy --config-file device/mypy.ini
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: $(VENV)/.installed
	$(BIN)/safepulse bench

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

# Kept out of the environment, where they would hide CPython's own `time`, `socket` and `ssl`.
.stubs/.installed: | $(BIN)/pip
	$(BIN)/pip install --quiet --target .stubs 'micropython-esp32-stubs==1.29.*'
	touch $@
