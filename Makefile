PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
NEWEST = .venv-newest
# The fused compiler, the solver against the reference, its calls, its transformations, and the cache.
ON_THE_NEWEST = tests/compilers tests/solver/test_reference.py \
	tests/batch/test_batch_program.py::test_where_a_call_pauses_changes_nothing \
	tests/inside/test_meshes.py \
	tests/batch/test_disk.py::test_the_program_of_a_differential_equation_is_kept \
	tests/batch/test_disk.py::test_processes_that_race_leave_one_entry_each_and_the_next_compiles_nothing
BENCHMARKS = jobs kernel inside speed grid scaling search frequencies coverage exponentials plates basins no_starts peaks kinetics sharing nist study figures

# pip compiles nothing here, so Python must be free to keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-newest lint docs package bench

demo: $(VENV)/has-base
	$(BIN)/jaxfit demo

test: $(VENV)/has-test
	$(PYTEST)

test-quick: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-newest: $(NEWEST)/has-pytest
	$(NEWEST)/bin/python -c "import sys, jax; print(sys.version, jax.__version__)"
	$(NEWEST)/bin/python -m pytest -q $(ON_THE_NEWEST)
	bash .ci/package $(abspath $(NEWEST))/bin/python

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build --strict

package:
	bash .ci/package $(PYTHON)

bench: $(VENV)/has-dev
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Only the newest Pythons get the newest JAX.
$(NEWEST)/has-pytest: pyproject.toml
	micromamba create -q -y -p ./$(NEWEST) -c conda-forge python pip
	$(NEWEST)/bin/python -m pip install -q --no-compile -e . hypothesis lmfit pytest
	touch $@

$(VENV)/has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# The extra `dev` includes `test`.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]"
	touch $@ $(VENV)/has-test
