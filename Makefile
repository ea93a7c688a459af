PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
COMPILE := import nnm_gym.benchmark as b; b.run(seeds=1, time_limit=3, workers=1, backend="numba")
QUICK_TESTS := tests/controllers/test_laws.py tests/physics/test_dynamics.py \
	tests/physics/test_parameters.py tests/physics/test_robot_files.py \
	tests/identification/test_reading.py tests/benchmark/test_statistics.py \
	tests/benchmark/test_entries.py tests/test_layout.py

# Nothing is compiled at install, so without this each new process would compile PyTorch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: benchmark docs test test-quick test-slow test-newest test-oldest lint

benchmark: .venv/core.stamp
	$(BIN)/nnm-gym benchmark --suite paper --torque-limit 0.5,0.3,0.2,0.1
	$(BIN)/nnm-gym benchmark --suite ladder --published

test: .venv/dev.stamp
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

# The laws, the parsers and the statistics.
test-quick: .venv/dev.stamp
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow" $(QUICK_TESTS)

test-slow: .venv/dev.stamp
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

docs: .venv/docs.stamp
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

test-newest test-oldest: test-%: .venv/dev.stamp
	$(BIN)/python scripts/stacks.py $*

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p nnm_gym
	$(BIN)/mypy examples scripts
	$(BIN)/nnm-gym leaderboard leaderboard > /dev/null

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "nnm-gym needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/core.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/docs.stamp: .venv/core.stamp
	$(INSTALL) '.[docs]'
	@touch $@

# pip keeps one core busy. On another, Numba compiles once what each test process would compile.
.venv/dev.stamp: .venv/core.stamp
	$(BIN)/python -c '$(COMPILE)' 2>/dev/null & $(INSTALL) '.[dev]' && wait
	@touch $@ .venv/docs.stamp
