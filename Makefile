PYTHON ?= python3
VENV ?= .venv
SRC ?= docs
REPO ?= backup-repo
LAMBDA_PYTHON ?= 3.13
LAMBDA_ARCH ?= x86_64
export SRC REPO VENV

BIN := $(VENV)/bin
TEST_PROGRAMS := $(BIN)/rclone $(BIN)/azurite-blob
CONDA_RESTIC := $(VENV)/programs/restic/bin/restic
GOOGLE_PROVIDER := $(VENV)/programs/google-provider/plugins
BUILD_INPUTS := pyproject.toml constraints.txt $(wildcard cloudrestic/native/*.[ch])

.PHONY: backup test test-slow test-restic test-terraform test-wheels test-lowest test-newest \
	lint simulate benchmark docs wheels lambda-zip clean

backup: $(VENV)/has-cloudrestic
	@$(BIN)/cloudrestic -r "$$REPO" backup --init -- "$$SRC"
	@echo
	@echo "To restore it, with the same password:"
	@$(BIN)/python -c 'import os, shlex; print("   ", shlex.join(["$(BIN)/cloudrestic", \
		"-r", os.environ["REPO"], "restore", "latest", "--target", "restored"]))'

# The tests start hundreds of processes, and without bytecode each would compile all that it imports.
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest
# The tests spend so much time waiting for locks and servers that two cores need four workers.
IN_PARALLEL := --numprocesses=4 --dist=worksteal

test: $(VENV)/has-test $(TEST_PROGRAMS)
	$(PYTEST) $(IN_PARALLEL) -m "not slow" $(ARGS)

test-slow: $(VENV)/has-test $(VENV)/has-wheel-tools $(TEST_PROGRAMS)
	$(PYTEST) $(IN_PARALLEL) -m slow $(ARGS)

test-restic: $(VENV)/has-test $(TEST_PROGRAMS) $(CONDA_RESTIC)
	TEST_RESTIC="$(abspath $(CONDA_RESTIC))" $(PYTEST) $(IN_PARALLEL) tests/compatibility $(ARGS)

test-terraform: $(BIN)/tofu $(GOOGLE_PROVIDER)
	.ci/check-terraform

test-wheels: wheels $(VENV)/has-test
	.ci/check-wheels

test-lowest test-newest: test-%: wheels $(VENV)/has-test $(TEST_PROGRAMS)
	.ci/check-versions $* $(ARGS)

lint: $(VENV)/has-lint $(VENV)/has-test $(BIN)/tofu $(BIN)/actionlint $(BIN)/shellcheck
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache
	$(BIN)/cfn-lint infra/aws/template.yaml
	$(BIN)/hadolint infra/Dockerfile
	PATH="$(BIN):$$PATH" TF_CLI_CONFIG_FILE=/dev/null tofu fmt -check -diff -recursive infra/gcp
	PATH="$(BIN):$$PATH" actionlint .github/workflows/*.yml
	PATH="$(BIN):$$PATH" shellcheck --external-sources $$(grep -rl '^#!.*bash' .ci)

simulate: $(VENV)/has-test
	$(BIN)/python -m tests.simulation $(ARGS)

# Compile the bytecode first, as an installed package has it even with PYTHONDONTWRITEBYTECODE set.
benchmark: $(VENV)/has-test $(BIN)/rclone
	$(BIN)/python -m compileall -q cloudrestic backends
	$(BIN)/python -m benchmarks $(ARGS)

# The last step fails if a page would load anything from another host.
docs: $(VENV)/has-docs
	$(BIN)/python -m infra.manual
	$(BIN)/mkdocs build --strict
	! grep -rE '<(script|link|img)[^>]+(src|href)="(https?:)?//' build/site

wheels: $(VENV)/has-wheel-tools
	rm -f dist/cloudrestic-*.whl
	$(BIN)/python infra/build_wheels.py

lambda-zip: $(VENV)/has-wheel-tools
	$(BIN)/python infra/build_lambda_zip.py --python $(LAMBDA_PYTHON) --architecture $(LAMBDA_ARCH)

clean:
	rm -rf $(VENV) build dist *.egg-info cloudrestic/native/*.so

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

CONDA_CREATE := micromamba create --quiet --yes --override-channels --channel conda-forge --prefix

# Debian 12 has no OpenTofu and no actionlint, and its rclone cannot serve on a Unix socket.
$(BIN)/actionlint: PACKAGE := actionlint=1.7.12
$(BIN)/rclone: PACKAGE := rclone=1.73.3
$(BIN)/shellcheck: PACKAGE := shellcheck=0.11.0
$(BIN)/tofu: PACKAGE := opentofu=1.11.5
$(BIN)/actionlint $(BIN)/rclone $(BIN)/shellcheck $(BIN)/tofu: | $(BIN)/pip
ifeq ($(shell command -v micromamba),)
	@echo "micromamba is not installed, so $(@F) must be on the PATH."
else
	$(CONDA_CREATE) "$(abspath $(VENV))/programs/$(@F)" $(PACKAGE)
	ln -sf ../programs/$(@F)/bin/$(@F) $@
endif

# Microsoft publishes Azurite for npm. It brings its own Node.js, unless there is no micromamba.
$(BIN)/azurite-blob: AZURITE := $(abspath $(VENV))/programs/azurite
$(BIN)/azurite-blob: | $(BIN)/pip
ifneq ($(shell command -v micromamba),)
	$(CONDA_CREATE) "$(AZURITE)" nodejs=22
endif
	PATH="$(AZURITE)/bin:$$PATH" npm install --prefix "$(AZURITE)" --silent --no-audit --no-fund \
		--no-update-notifier --ignore-scripts azurite@3.35.0
	printf '#!/bin/sh\nPATH="%s/bin:$$PATH" exec "%s/node_modules/.bin/azurite-blob" "$$@"\n' \
		"$(AZURITE)" "$(AZURITE)" >$@
	chmod +x $@

# This is not linked into $(BIN), where it would hide the system's restic, which the tests also need.
$(CONDA_RESTIC): | $(BIN)/pip
	$(CONDA_CREATE) "$(abspath $(VENV))/programs/restic" restic=0.18.1

$(GOOGLE_PROVIDER): | $(BIN)/pip
	$(CONDA_CREATE) "$(abspath $(@D))" terraform-provider-google=7.33.0

# This does not install the project, so that building wheels needs no compiler but Zig.
$(VENV)/has-wheel-tools: constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt auditwheel ziglang
	@touch $@

$(VENV)/has-cloudrestic: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(VENV)/has-test $(VENV)/has-lint $(VENV)/has-docs: $(VENV)/has-%: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[$*]"
	@touch $(VENV)/has-cloudrestic $@
