PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow lint docs bench figures clean

run: .venv/.core
	$(BIN)/popsim simulate

# Many tests start Python afresh, which is slow without its bytecode.
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test: .venv/.dev
	$(PYTEST) -m "not slow"

# The whole validation, the fits that are checked against SciPy's, and a few other long runs.
test-slow: .venv/.dev
	$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual as a site, in build/manual. A broken link fails it.
docs: .venv/.docs
	$(BIN)/python docs/site/build.py

bench: .venv/.bench .venv-brian2/.installed
	$(BIN)/python -m benchmarks.circuit --brian2-python .venv-brian2/bin/python
	$(BIN)/python -m benchmarks.inner_loop
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.adapters
	$(BIN)/python -m benchmarks.pictures
	$(BIN)/python -m benchmarks.release
	$(BIN)/python -m benchmarks.presets
	$(BIN)/python -m benchmarks.fitting
	$(BIN)/python -m benchmarks.dynamic_fitting
	$(BIN)/python -m benchmarks.calibration --sessions 1
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.interrupts
	$(BIN)/python -m benchmarks.datasets
	$(BIN)/python -m benchmarks.recordings

figures: .venv/.core
	$(BIN)/python docs/refresh.py

clean:
	rm -rf .venv .venv-brian2 .mypy_cache .pytest_cache .ruff_cache build *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "popsim needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.core

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ .venv/.core

.venv/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	touch $@ .venv/.core

# Brian2 2.9 does not import beside NumPy 2.4, so it has an environment of its own. It needs a C++ compiler.
.venv-brian2/.installed:
	$(PYTHON) -m venv .venv-brian2
	.venv-brian2/bin/python -m pip install --quiet 'brian2>=2.9' 'numpy<2.4' setuptools
	touch $@
