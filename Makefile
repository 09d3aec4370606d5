PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
VALIDATIONS := joint few_regions cleaned_runs mixed_model calibration approximations other_inputs group_model whole_study seed_maps verdicts tasks_and_graphs task_connectivity sites activation other_methods

.PHONY: demo test docs lint check-wheel check-lowest test-deploy bench bench-all validate mutate descriptor lock

$(VENV)/.installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: $(VENV)/.installed
	$(BIN)/python workflows/demo.py demo

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-test $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict
	$(BIN)/python -m pytest tests/deploy/test_examples.py --override-ini addopts=-ra

check-wheel: $(VENV)/.installed-test
	.ci/check-wheel $(BIN)/python

check-lowest:
	.ci/check-lowest $(PYTHON)

# Needs root on Debian: it installs Podman, Slurm and git-annex.
test-deploy: $(VENV)/.installed-test $(VENV)/.installed-deploy
	.ci/install-packages podman buildah runc debootstrap slurmctld slurmd slurm-client munge git-annex
	$(BIN)/python -m pytest tests/deploy -k "not test_examples" --override-ini addopts=-ra

bench: $(VENV)/.installed
	$(BIN)/python benchmarks/speed.py study volume cifti cohort headers devices maps task

bench-all: $(VENV)/.installed
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/kernels.py

mutate: $(VENV)/.installed-test
	$(BIN)/python tests/mutate.py $(MUTATE)

validate: $(VENV)/.installed
	for script in $(VALIDATIONS); do $(BIN)/python benchmarks/$$script.py || exit; done

descriptor: $(VENV)/.installed
	$(BIN)/python workflows/descriptor.py > boutiques.json
	$(BIN)/python workflows/options_page.py > docs/options.md

lock:
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/python -m pip install --quiet .
	build/lock/bin/python -m pip freeze --exclude bids_fc > requirements.lock
