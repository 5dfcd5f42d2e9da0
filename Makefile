PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
STUBS ?= services
RELEASE := 1d2794f
# Test files at a time. Each starts many processes, so use no more than there are cores.
JOBS ?= 2
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.13
PARALLEL = --numprocesses $(JOBS) --dist loadfile
export PATH := $(PATH):$(CURDIR)/.cache/bin

# Tests start thousands of processes, and each would compile its modules again.
unexport PYTHONDONTWRITEBYTECODE
# Idle threads of BLAS spin, on cores that the other tests need.
test mutants test-compat test-floors test-newest chaos: export OPENBLAS_NUM_THREADS = 1

.PHONY: help setup core demo test sanitize lint docs stubs test-install test-compat \
	test-floors test-newest test-versions fuzz mutants bench promtool

help: ## List the targets
	@grep -hE '^[a-z0-9-]+:.*## ' $(MAKEFILE_LIST) | sed -E 's/:.*## /\t/' | expand -t 16

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that a target installs only what it needs.
.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@touch $@

# One call of pip for all, as each call builds the package again.
$(VENV)/.all: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[test,lint,docs]'
	@touch $@ $(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.demo

setup: $(VENV)/.all core ## Install all tools into .venv

# Installing builds the core too, but does not notice a change to it.
core: | $(BIN)/python ## Compile the C core and the bytecode, if they have changed
	-PYTHONPATH=services $(BIN)/python -m csacodes.field.build
	$(BIN)/python -m compileall -q services

demo: $(VENV)/.demo ## Gram matrices of real data, while workers die, freeze and lie
	$(BIN)/python examples/demo.py

test: $(VENV)/.test core ## Every test that needs no Docker
	$(BIN)/python -m pytest $(PARALLEL) --durations=25 -m "not alone"; first=$$?; \
		$(BIN)/python -m pytest --durations=10 -m alone && exit $$first

# Debian's build is unpacked, not installed, as its package would start a server.
promtool: .cache/bin/promtool ## Fetch promtool, with which `make test` checks the alert rules
.cache/bin/promtool:
	mkdir -p .cache/bin .cache/promtool
	if command -v promtool; then ln -sf "$$(command -v promtool)" $@; else \
		{ [ "$$(id -u)" != 0 ] || apt-get update -qq; } && cd .cache/promtool && \
		{ apt-get download -qq promtool 2>/dev/null || apt-get download -qq prometheus; } && \
		dpkg-deb --extract *.deb . && mv usr/bin/promtool ../bin; fi
	rm -rf .cache/promtool

SANITIZED := .cache/sanitized
SANITIZERS := -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
sanitize: $(VENV)/.test ## The core's tests under the address and undefined-behaviour sanitizers; needs gcc
	rm -rf $(SANITIZED) && mkdir -p $(SANITIZED) && cp -R services/csacodes $(SANITIZED)
	rm -f $(SANITIZED)/csacodes/field/*.so
	PYTHONPATH=$(SANITIZED) CC=gcc $(BIN)/python -m csacodes.field.build -g -O1 $(SANITIZERS)
	PYTHONPATH=$(SANITIZED) PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		$(BIN)/python -m pytest --capture=sys tests/field/test_core.py

lint: $(VENV)/.test $(VENV)/.lint ## ruff, mypy, import layers, buf, and that the stubs are current
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	rm -rf .cache/stubs && mkdir -p .cache/stubs && $(MAKE) --silent stubs STUBS=.cache/stubs
	diff -r -x __pycache__ -x __init__.py .cache/stubs/csacodes/v1 services/csacodes/v1

docs: $(VENV)/.docs ## Build the manual as a site in .cache/site; a broken link fails
	$(BIN)/python -m mkdocs build --strict

stubs: $(VENV)/.test $(VENV)/.lint ## Generate the Python stubs from proto/
	$(BIN)/python -m grpc_tools.protoc -I proto \
		--plugin=protoc-gen-mypy=$(BIN)/protoc-gen-mypy \
		--plugin=protoc-gen-mypy_grpc=$(BIN)/protoc-gen-mypy_grpc \
		--python_out=$(STUBS) --grpc_python_out=$(STUBS) \
		--mypy_out=quiet:$(STUBS) --mypy_grpc_out=quiet:$(STUBS) proto/csacodes/v1/*.proto

test-install: $(VENV)/.test $(VENV)/.lint ## Install the wheel, the source package and a git URL, and run them
	$(BIN)/python -m pytest tests/test_packaging.py

test-compat: $(VENV)/.test core ## Run the release's programs, clients and services with today's; needs git history
	$(BIN)/python -m pytest tests/compat

# Some tests for each dependency and each extra, and the main jobs.
VERSION_TESTS := tests/arrays/test_array.py tests/arrays/test_statistics.py tests/cli/test_certs.py \
	tests/cli/test_compute.py tests/client/test_floats.py \
	tests/client/test_processes.py tests/clusters tests/examples \
	tests/files/test_parquet.py tests/files/test_text.py tests/files/test_workbook.py \
	tests/numbers tests/reporting tests/services/test_outcomes.py tests/trust/test_tls.py

# Each floor in pyproject.toml becomes a pin, in place of the one in constraints.txt. So do these,
# whose pinned versions do not go with the floors.
BESIDE_FLOORS := dask==2024.1.0 llvmlite==0.43.0 numba==0.60.0 pandas==2.2.2 pytz==2026.6
.cache/floors/.installed: pyproject.toml constraints.txt
	$(OLDEST_PYTHON) -m venv --clear $(@D)
	{ grep -oE '"[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/'; \
		printf '%s\n' $(BESIDE_FLOORS); tr _ - < constraints.txt; } \
		| awk -F == '!seen[tolower($$1)]++' > $(@D)/pins.txt
	PIP_CONSTRAINT=$(@D)/pins.txt $(@D)/bin/python -m pip install --quiet --no-compile --editable '.[test]'
	@touch $@

test-floors: .cache/floors/.installed ## Some tests on the oldest Python and dependencies that we claim
	.cache/floors/bin/python -m pytest $(PARALLEL) -m "not alone" $(VERSION_TESTS)

test-newest: ## The same on NEWEST_PYTHON, with the newest dependencies
	$(NEWEST_PYTHON) -m venv --clear .cache/newest
	.cache/newest/bin/python -m pip install --quiet --no-compile --editable '.[test]'
	.cache/newest/bin/python -m pytest $(PARALLEL) -m "not alone" $(VERSION_TESTS)

test-versions: test-floors test-newest ## Both of these

fuzz: $(VENV)/.test core ## Fuzz the parsers 100 times as long as `make test`; FUZZ_SEED=N repeats a run
	seed=$${FUZZ_SEED:-$$($(BIN)/python -c 'import secrets; print(secrets.randbits(31))')} \
	&& echo "FUZZ_SEED=$$seed" \
	&& FUZZ_SCALE=100 FUZZ_SEED=$$seed $(BIN)/python -m pytest --timeout=0 tests/fuzz

mutants: $(VENV)/.test core ## Put each listed fault into a copy of the package; its test must catch it
	$(BIN)/python -m tests.mutants

# SPU needs an older NumPy than csacodes does, so it has an environment of its own.
.cache/spu/.installed: benchmarks/programs/requirements-spu.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --requirement $<
	@touch $@

.cache/release/services:
	mkdir -p $(@D) && git archive $(RELEASE) services | tar -x -C $(@D)

bench: $(VENV)/.bench core .cache/spu/.installed .cache/release/services ## Speed and memory beside the peers
	$(BIN)/python -m benchmarks

-include deploy/deploy.mk
