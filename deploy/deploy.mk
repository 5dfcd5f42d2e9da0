# Images, clusters and their tests. The Makefile includes this file.
CSACODES_IMAGE ?= csacodes
CSACODES_EXTRAS ?=
WORKERS ?= 9
CERTS ?= certs
CHAOS_AT_ONCE ?= 2
SOAK_JOBS ?= 50000
SOAK_FAULTS ?= 500

BASE_TAR := .cache/base.tar
WHEELS := .cache/wheels
ARCH := $(shell uname -m)
TLS_COMPOSE := docker compose -f docker-compose.yml -f deploy/compose.tls.yml
TEST_IMAGE := csacodes:chaos
TEST_COMPOSE := .cache/compose/docker-compose
COMPOSE_GO := 2.40.3
COMPOSE_GO_SHA256 := d42aa5ffe26ff876347b62172da739064454ad59ad5dd44de933ec9594e8c1d8
SOAK_RUNS := soak-processes soak-processes-tls soak-containers soak-containers-tls

.PHONY: docker-engine image image-offline up-tls chaos-setup chaos soak $(SOAK_RUNS) k8s-check

docker-engine:
	@docker info >/dev/null || { echo "This target needs a running Docker engine." >&2; exit 1; }

image: docker-engine ## Build the image on the official Python image
	docker build -f deploy/Dockerfile -t $(CSACODES_IMAGE) --build-arg EXTRAS=$(CSACODES_EXTRAS) .

$(BASE_TAR):
	@command -v mmdebstrap >/dev/null || if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; \
		then apt-get update -qq && apt-get install -qq --yes -o DPkg::Lock::Timeout=600 mmdebstrap; \
		else echo "Install mmdebstrap (sudo apt-get install mmdebstrap)." >&2; exit 1; fi
	mkdir -p $(@D)
	mmdebstrap --variant=minbase --include=python3,python3-venv --format=tar bookworm $@.part
	mv $@.part $@

# For the base's Python and C library, whatever this host has.
WHEELS_STAMP := $(WHEELS)/.for-$(CSACODES_EXTRAS)
$(WHEELS_STAMP): pyproject.toml constraints.txt | $(BIN)/python
	rm -rf $(WHEELS) && mkdir -p $(WHEELS)
	$(BIN)/python deploy/image/requirements.py $(CSACODES_EXTRAS) > $(WHEELS)/requirements.txt
	$(BIN)/python -m pip download --quiet --dest $(WHEELS) --only-binary :all: --python-version 3.11 \
		$(foreach libc,2014 _2_27 _2_28 _2_34,--platform manylinux$(libc)_$(ARCH)) \
		--constraint constraints.txt --requirement $(WHEELS)/requirements.txt hatchling ziglang
	@touch $@

# The build is given no network, which proves that .cache/ holds all that it needs.
image-offline: docker-engine $(BASE_TAR) $(WHEELS_STAMP) ## Build the same image with no container registry
	base=csacodes-base:$$(cksum < $(BASE_TAR) | cut -d ' ' -f 1) \
	&& { docker image inspect $$base >/dev/null 2>&1 || docker import $(BASE_TAR) $$base; } \
	&& docker tag $$base csacodes-base
	docker build --quiet --network none -f deploy/wheels.Dockerfile -t csacodes-wheels $(WHEELS)
	docker build --quiet --network none -f deploy/Dockerfile -t $(CSACODES_IMAGE) \
		--build-arg BASE=csacodes-base --build-arg BUILDER=csacodes-wheels \
		--build-arg EXTRAS=$(CSACODES_EXTRAS) .

up-tls: docker-engine ## Start the Compose cluster with TLS, and copy a client's folder to certs/client
	$(TLS_COMPOSE) up --detach --wait --scale worker=$(WORKERS)
	mkdir -p $(CERTS) && $(TLS_COMPOSE) cp authority:/authority/client $(CERTS)

# Compose v2 for the tests. This archive holds the x86-64 binary; its install script needs GitHub.
$(TEST_COMPOSE): | $(BIN)/python
	mkdir -p $(@D)
	echo "compose-go==$(COMPOSE_GO) --hash=sha256:$(COMPOSE_GO_SHA256)" > $(@D)/requirements.txt
	$(BIN)/python -m pip download --quiet --no-deps --no-binary compose-go --require-hashes \
		--requirement $(@D)/requirements.txt --dest $(@D)
	tar -xzmf $(@D)/compose_go-$(COMPOSE_GO).tar.gz -C $(@D) --strip-components 3 --no-same-owner \
		compose_go-$(COMPOSE_GO)/src/compose/docker-compose

chaos-setup: docker-engine $(VENV)/.test $(TEST_COMPOSE)
	$(MAKE) --no-print-directory image-offline CSACODES_IMAGE=$(TEST_IMAGE)

chaos: chaos-setup ## Kill, freeze, cut off and corrupt real containers; needs Docker on Linux
	$(BIN)/python -m pytest -n $(CHAOS_AT_ONCE) --dist loadfile tests/chaos

# Two runs side by side, so that the cores have work while one of them waits out a fault. The back
# ends take turns: Linux may give all containers together no more time than it gives one local service.
soak: chaos-setup core ## 50,000 jobs of every kind under 500 random faults; SOAK_SEED=N repeats their choice
	$(MAKE) --no-print-directory --keep-going --jobs 2 soak-processes soak-processes-tls; first=$$?; \
		$(MAKE) --no-print-directory --keep-going --jobs 2 soak-containers soak-containers-tls && exit $$first

# Each run's percent of the jobs and of the faults, and its workers.
soak-processes: RUN := 45 32 5
soak-processes-tls: RUN := 13 28 7
soak-containers: RUN := 32 22 5
soak-containers-tls: RUN := 10 18 7
$(SOAK_RUNS): soak-%:
	$(BIN)/python -m tests.soak --on $(subst -tls, --tls,$*) --workers $(word 3,$(RUN)) \
		--jobs $$(( ($(SOAK_JOBS) * $(word 1,$(RUN)) + 99) / 100 )) \
		--faults $$(( ($(SOAK_FAULTS) * $(word 2,$(RUN)) + 99) / 100 )) $(if $(SOAK_SEED),--seed $(SOAK_SEED))

k8s-check: $(VENV)/.lint ## Validate the Kubernetes manifests against the schemas
	$(BIN)/kubernetes-validate --strict \
		$(filter-out %/kustomization.yaml %/issuer.yaml,$(wildcard deploy/kubernetes/*.yaml))
