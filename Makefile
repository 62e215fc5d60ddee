PYTHON ?= python3
BIN := .venv/bin
# The matrices are small, so one thread a process is fastest, and leaves a core for each worker.
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
NOTEBOOKS := $(wildcard tutorials/*.ipynb)

.PHONY: help demo test lint study docs tutorials notebooks

help:
	@echo "make demo       staff a call centre on a bank's real calls, drawn into runs/demo"
	@echo "make test       the tests"
	@echo "make lint       style, types and the direction of imports"
	@echo "make study      the paper's study; pass options as ARGS=\"--quick\""
	@echo "make docs       the manual, into site/"
	@echo "make tutorials  check that the notebooks run, in their quick mode"
	@echo "make notebooks  run the notebooks in full and store their outputs"

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or newer is needed. Name one, as in: make demo PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# One stamp for each extra, so that a target installs only what it needs, and only once.
.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt -e ".[$*]"
	@touch $@

demo: .venv/installed-data
	$(ONE_THREAD) $(BIN)/python scripts/demo.py --out runs/demo

test: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

study: .venv/installed-data
	$(BIN)/python scripts/study.py $(ARGS)

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

tutorials: .venv/installed-tutorials
	SMOKE_TEST=1 $(ONE_THREAD) $(BIN)/jupyter execute $(NOTEBOOKS)

notebooks: .venv/installed-tutorials
	$(ONE_THREAD) $(BIN)/jupyter execute --inplace $(NOTEBOOKS)
