PYTHON ?= python3
PIP_OPTIONS ?=
BIN := .venv/bin

.PHONY: demo test lint bench studies

demo: .venv/product
	$(BIN)/python -m igps_sim scenarios/paper.yaml

test: .venv/development
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: .venv/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/development
	$(BIN)/python -m benchmarks $(PARTS)

# The shipped studies, and from them the figures of docs/studies.md.
studies: .venv/product
	for name in $(patsubst scenarios/%.yaml,%,$(wildcard scenarios/study_*.yaml)); do \
	  $(BIN)/python -m igps_sim scenarios/$$name.yaml && \
	  cp results/$$name/figures/headline.png docs/figures/$$name.png || exit 1; \
	done
	cp results/study_risk/figures/risk.png docs/figures/study_risk.png

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q $(PIP_OPTIONS) -e ".[map]"
	touch $@

.venv/development: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q $(PIP_OPTIONS) -e ".[dev]"
	touch $@ .venv/product
