PYTHON ?= python3
BIN := .venv/bin
NEWEST := .venv/newest
QUICK := tests/body tests/cli tests/io tests/tracker tests/viz tests/test_linalg.py tests/vision/test_camera.py \
	$(patsubst %,tests/inference/test_%.py,assumed_density distributions resampling run)

# Test processes, notebooks and installed copies all share what any of them compiles.
test test-slow test-newest: export JAX_COMPILATION_CACHE_DIR ?= $(CURDIR)/.venv/compiled
test test-slow test-newest: export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS ?= 0.1
# Two test processes fill two cores, where the libraries' own threads would only contend.
test test-slow test-newest: export OMP_NUM_THREADS ?= 1
test test-slow test-newest: export PJRT_NPROC ?= 1

.PHONY: demo test test-slow test-newest lint

demo: .venv/.base
	$(BIN)/jaxtrack demo

test: .venv/.test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/.test
	$(BIN)/pytest -n 2 --dist loadfile -m slow

# The quick tests, on the newest Python installed here and the newest JAX that it can have.
test-newest:
	"$$($(PYTHON) .ci/newest_python.py)" -m venv $(NEWEST)
	$(NEWEST)/bin/pip install --quiet --no-compile --upgrade jax --editable ".[test]"
	$(NEWEST)/bin/python -c "import sys, jax; print('Python', sys.version.split()[0], 'with JAX', jax.__version__)"
	$(NEWEST)/bin/pytest -n 2 --dist loadfile -m "not slow" $(QUICK)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@ .venv/.base
