PYTHON ?= python3
NEWEST_PYTHON ?= python3.14
QGIS_VERSIONS ?= 3.40 3.44
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
# The tests start many processes, and without bytecode each compiles every import again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-system test-qgis test-platforms test-versions lint docs benchmark

demo: .venv/.installed
	$(BIN)/hsiscale demo --overwrite

test: .venv/.installed-test
	$(BIN)/pytest --numprocesses 2

# Needs root, and the Debian packages that .ci/run lists.
test-system: .venv/.installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile tests/system --ignore tests/system/test_qgis_first_use.py

# These two need micromamba as well.
test-qgis: .venv/.installed-test
	for version in $(QGIS_VERSIONS); do \
		.ci/test-qgis $$version --numprocesses 2 --dist loadfile tests/system/test_qgis_*.py || exit; \
	done

test-platforms: .venv/.installed-test
	.ci/test-windows
	.ci/test-arm

test-versions:
	.ci/test-versions lowest $(PYTHON)
	.ci/test-versions newest $(NEWEST_PYTHON)

lint: .venv/.installed-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-docs
	$(BIN)/mkdocs build --strict

benchmark: .venv/.installed-benchmark
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
