PYTHON ?= $(shell python3 .ci/find_python.py newest)
BIN := .venv/bin
OLDEST := .venv/oldest
QUICK := tests/body tests/cli tests/io tests/tracker tests/viz tests/test_compile.py tests/test_linalg.py \
	tests/vision/test_camera.py \
	$(patsubst %,tests/inference/test_%.py,assumed_density distributions resampling run)

# Test processes, notebooks and installed copies all share what any of them compiles.
test test-slow test-oldest: export JAX_COMPILATION_CACHE_DIR ?= $(CURDIR)/.venv/compiled
test test-slow test-oldest: export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS ?= 0
# A test runs its programs only a few times, so compiling them is most of its work.
test test-slow test-oldest: export XLA_FLAGS ?= --xla_backend_optimization_level=1
# Two test processes fill two cores, where the libraries' own threads would only contend.
test test-slow test-oldest: export OMP_NUM_THREADS ?= 1
test test-slow test-oldest: export PJRT_NPROC ?= 1
# Or each process that a test starts would compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-oldest lint

demo: .venv/.base
	$(BIN)/jaxtrack demo

test: .venv/.test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/.test
	$(BIN)/pytest -n 2 --dist loadfile -m slow

# Some quick tests, on the oldest Python installed here and the oldest JAX that jaxtrack supports.
test-oldest:
	"$$(python3 .ci/find_python.py oldest)" -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --quiet --no-compile "jax==0.10.*" --editable ".[test]"
	$(OLDEST)/bin/python -c "import sys, jax; print('Python', sys.version.split()[0], 'with JAX', jax.__version__)"
	$(OLDEST)/bin/pytest -n 2 --dist loadfile -m "not slow" $(QUICK)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	"$(PYTHON)" -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@ .venv/.base
