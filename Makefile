PYTHON ?= python3
VENV ?= .venv
SRC ?= docs
REPO ?= backup-repo
export SRC REPO

BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml constraints.txt $(wildcard cloudrestic/native/*.[ch])

.PHONY: backup test lint simulate benchmark clean

backup: $(VENV)/has-cloudrestic
	@$(BIN)/cloudrestic -r "$$REPO" backup --init -- "$$SRC"
	@echo
	@echo "To restore it, with the same password:"
	@$(BIN)/python -c 'import os, shlex; print("   ", shlex.join(["$(BIN)/cloudrestic", \
		"-r", os.environ["REPO"], "restore", "latest", "--target", "restored"]))'

test: $(VENV)/has-test
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 $(ARGS)

lint: $(VENV)/has-lint $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache

simulate: $(VENV)/has-test
	$(BIN)/python -m tests.simulation $(ARGS)

# An installed package has its bytecode, whatever PYTHONDONTWRITEBYTECODE says.
benchmark: $(VENV)/has-test
	$(BIN)/python -m compileall -q cloudrestic backends
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info cloudrestic/native/*.so

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-cloudrestic: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(VENV)/has-test $(VENV)/has-lint: $(VENV)/has-%: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	@touch $(VENV)/has-cloudrestic $@
