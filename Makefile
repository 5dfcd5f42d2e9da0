PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
STUBS ?= services
RELEASE := 1d2794f

.PHONY: help core demo test sanitize test-install test-compat fuzz mutants lint stubs bench

help: ## List the targets
	@grep -hE '^[a-z0-9-]+:.*## ' $(MAKEFILE_LIST) | sed -E 's/:.*## /\t/' | expand -t 16

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that a target installs only what it needs.
.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@touch $@

# Installing builds the core too, but does not notice a change to it. Bytecode halves the time in
# which a service starts, where PYTHONDONTWRITEBYTECODE would keep it from being written.
core: | $(BIN)/python ## Compile the C core and the bytecode, if they have changed
	-PYTHONPATH=services $(BIN)/python -m csacodes.field.build
	$(BIN)/python -m compileall -q services

demo: $(VENV)/.demo ## Gram matrices of real data, while workers die, freeze and lie
	$(BIN)/python examples/demo.py

test: $(VENV)/.test core ## Every test that needs no Docker
	$(BIN)/python -m pytest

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

stubs: $(VENV)/.test $(VENV)/.lint ## Generate the Python stubs from proto/
	$(BIN)/python -m grpc_tools.protoc -I proto \
		--plugin=protoc-gen-mypy=$(BIN)/protoc-gen-mypy \
		--plugin=protoc-gen-mypy_grpc=$(BIN)/protoc-gen-mypy_grpc \
		--python_out=$(STUBS) --grpc_python_out=$(STUBS) \
		--mypy_out=quiet:$(STUBS) --mypy_grpc_out=quiet:$(STUBS) proto/csacodes/v1/*.proto

test-install: $(VENV)/.test $(VENV)/.lint ## Install a wheel and a git URL outside the checkout, and run them
	$(BIN)/python -m pytest tests/test_packaging.py

test-compat: $(VENV)/.test core ## Run the release's programs, clients and services with today's; needs git history
	$(BIN)/python -m pytest tests/compat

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
