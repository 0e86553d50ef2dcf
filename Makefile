CONFIG ?= conf/mujoco_ant.yaml
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: install train test test-slow test-all lint package docs

install: .venv/installed

train: .venv/installed
	$(BIN)/python -m epi_lightning fit --config $(CONFIG) $(ARGS)

test: .venv/installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/installed-dev
	$(PYTEST) -m slow $(ARGS)

test-all: .venv/installed-dev
	$(PYTEST) $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

package:
	scripts/check_package.sh iterations=5 risk=0.5

docs: .venv/installed
	$(BIN)/python scripts/config_reference.py
	$(BIN)/python scripts/result_tables.py

.venv/installed: pyproject.toml
	scripts/install.sh .venv --editable .
	touch $@

.venv/installed-dev: pyproject.toml
	scripts/install.sh .venv --editable '.[dev]'
	touch .venv/installed $@
