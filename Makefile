PYTHON ?= python3
VENV ?= .venv
SRC ?= docs
REPO ?= backup-repo
LAMBDA_PYTHON ?= 3.13
export SRC REPO

BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml constraints.txt $(wildcard cloudrestic/native/*.[ch])

.PHONY: backup test lint simulate benchmark lambda-zip clean

backup: $(VENV)/has-cloudrestic
	@$(BIN)/cloudrestic -r "$$REPO" backup --init -- "$$SRC"
	@echo
	@echo "To restore it, with the same password:"
	@$(BIN)/python -c 'import os, shlex; print("   ", shlex.join(["$(BIN)/cloudrestic", \
		"-r", os.environ["REPO"], "restore", "latest", "--target", "restored"]))'

# The tests wait for locks and servers so much that four keep two cores busy. They also start
# hundreds of processes, each of which would otherwise compile all that it loads.
test: $(VENV)/has-test $(BIN)/rclone
	env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest --numprocesses=4 --dist=worksteal $(ARGS)

lint: $(VENV)/has-lint $(VENV)/has-test $(BIN)/tofu
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache
	$(BIN)/cfn-lint infra/aws/template.yaml
	$(BIN)/hadolint infra/Dockerfile
	PATH="$(BIN):$$PATH" TF_CLI_CONFIG_FILE=/dev/null tofu fmt -check -diff infra/gcp

simulate: $(VENV)/has-test
	$(BIN)/python -m tests.simulation $(ARGS)

# An installed package has its bytecode, whatever PYTHONDONTWRITEBYTECODE says.
benchmark: $(VENV)/has-test $(BIN)/rclone
	$(BIN)/python -m compileall -q cloudrestic backends
	$(BIN)/python -m benchmarks $(ARGS)

lambda-zip: | $(BIN)/pip
	$(BIN)/python infra/build_lambda_zip.py --python $(LAMBDA_PYTHON)

clean:
	rm -rf $(VENV) build dist *.egg-info cloudrestic/native/*.so

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# Debian 12 has no OpenTofu, and its rclone cannot serve on a Unix socket.
$(BIN)/rclone: PACKAGE := rclone=1.73.3
$(BIN)/tofu: PACKAGE := opentofu=1.11.5
$(BIN)/rclone $(BIN)/tofu: | $(BIN)/pip
ifeq ($(shell command -v micromamba),)
	@echo "micromamba is missing, so $(@F) has to be on the PATH."
else
	micromamba create --quiet --yes --prefix "$(abspath $(VENV))/programs/$(@F)" \
		--override-channels --channel conda-forge $(PACKAGE)
	ln -sf ../programs/$(@F)/bin/$(@F) $@
endif

$(VENV)/has-cloudrestic: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(VENV)/has-test $(VENV)/has-lint: $(VENV)/has-%: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[$*]"
	@touch $(VENV)/has-cloudrestic $@
