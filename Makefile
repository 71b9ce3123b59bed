PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: figures test lint docs notebooks benchmarks

figures: $(VENV)/.base
	$(BIN)/clipax reproduce phase-retrieval --out figures

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.test
	$(BIN)/python docs/notebooks/execute.py

benchmarks: $(VENV)/.bench
	for name in sweeps transforms thresholds edge_cases cold_start scaling; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; \
	done

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
