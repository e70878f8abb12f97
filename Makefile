TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
# One command for the demo and the benchmarks: other packages would give other features, and a second build.
BUILD_PROGRAMS := cargo build --release -p peerfill -p peerfill-e2e
# Unit tests need no speed, and the node builds four times as fast without it. They share the dependencies all the same.
TEST_UNOPTIMISED := cargo test --workspace $(foreach package,peerfill peerfill-node peerfill-store peerfill-e2e,--config profile.dev.package.$(package).opt-level=0)
# Parts of the names of the simulation's tests that `make quick` leaves to `make test`.
SLOW_UNOPTIMISED := the_checker_catches durability:: an_rmw_is_refused a_seed_replays
TEST_NAMES := $(notdir $(patsubst %/main,%,$(basename $(wildcard */tests/*.rs */tests/*/main.rs sidecar/crates/*/tests/*/main.rs))))
INTEGRATION_TESTS := --examples $(addprefix --test ,$(filter-out kubernetes,$(TEST_NAMES)))
SCRIPTS := .ci/run e2e/install-tools e2e/install-object-stores e2e/large-pages e2e/released/build \
	$(addprefix e2e/cluster/,bench bundle common.sh dockerfile enter-bundle image kind local pack run-tests try) examples/clients/client.sh
# They print their times beside the targets.
TIMED_SCENARIOS := after_scaling_to_five a_killed_member_fails a_killed_member_costs runs_out_of_memory a_silent_member_is_dropped \
	a_dead_nodes_member is_cut_off a_django_site takes_a_new_group
MEMORY_TESTS := memory:: largest:: large:: neighbours:: eviction:: batches:: streams:: capacity:: memcached::pipelines memcached::connections
PYTHON := e2e/python examples sidecar/tests
NODE := examples/clients/client.mjs $(wildcard examples/recipes/express/*.mjs)
EVERY_OPTION := --set watchNamespaces[0]=shop,upgradeMembers=true,podLabels.team=cache \
	--set monitoring.podMonitor=true,monitoring.alerts=true,monitoring.dashboard=true

.PHONY: help demo quick test test-programs tools python-tools node-tools simulate soak large-pages fuzz e2e bench image dockerfile cluster cluster-down lint crd reference pin

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "  make %-13s %s\n", $$1, $$2}' Makefile

demo: ## Show the promises on a ring of three processes
	$(BUILD_PROGRAMS)
	"$(TARGET_DIR)/release/demo"

quick: ## Run the unit tests and a few simulated seeds; needs nothing but Rust
	PEERFILL_SIM_SEEDS=1 $(TEST_UNOPTIMISED) --lib --bins --test imports --test released --test simulation -- --quiet $(SLOW_UNOPTIMISED:%=--skip %)

# The process tests mostly wait, so more of them run at once than there are cores.
test: tools test-programs ## Run every test that needs no Kubernetes, after installing what they need
	$(TEST_UNOPTIMISED) --lib --bins --no-fail-fast
	cargo test --workspace --no-fail-fast $(INTEGRATION_TESTS) -- --test-threads 8
	cargo test --workspace --doc

test-programs: ## Build those tests, and the last release
	$(TEST_UNOPTIMISED) --lib --bins --no-run
	cargo test --workspace $(INTEGRATION_TESTS) --no-run
	e2e/released/build

tools: ## Install the packages and servers that the tests need
	e2e/install-tools
	e2e/install-object-stores
	@$(MAKE) --no-print-directory python-tools node-tools target/go/kind

python-tools: target/python/requirements.txt ## Install the tests' S3 server and other Python tools under target/python

target/python/requirements.txt: e2e/python/requirements.txt
	python3 -m venv --clear target/python
	target/python/bin/pip install --quiet --disable-pip-version-check --requirement $<
	cp $< $@

node-tools: target/node/package.json ## Install Express and the Node linters under target/node

target/node/package.json: e2e/node/package.json
	mkdir -p $(@D) && cp $< $@
	npm install --prefix $(@D) --no-audit --no-fund --loglevel error || { rm $@ && false; }

simulate: ## Run 5,000 seeds of the simulation
	PEERFILL_SIM_SEEDS=5000 cargo test --profile simulation -p peerfill-node --test simulation -- --nocapture

soak: tools ## Run the tests of kills and of steady traffic at full size: 200 kills, and 100,000 keys; needs what make e2e does
	PEERFILL_SOAK=1 cargo test --workspace --test processes -- disk::crashes:: steady_traffic::
	PEERFILL_SOAK=1 e2e/cluster/run-tests warmth:: faults::alone_

large-pages: tools ## Run the tests of memory with the allocator's 64 KiB pages, as on arm64
	program=$$(e2e/large-pages) && PEERFILL_TEST_PROGRAM=$$program cargo test --workspace --test processes -- --test-threads 4 $(MEMORY_TESTS)

fuzz: ## Fuzz each parser for 30 s, or FOR=seconds; ONLY=name picks one. Needs nightly Rust and cargo-fuzz
	for target in $(or $(ONLY),$(basename $(notdir $(wildcard fuzz/targets/*.rs)))); do \
		cargo +nightly fuzz run --dev --sanitizer none $$target -- -max_total_time=$(or $(FOR),30) || exit; \
	done

e2e: python-tools ## Run the tests on a real Kubernetes; ONLY=word picks some
	e2e/install-tools
	e2e/cluster/run-tests $(ONLY)

bench: python-tools target/valkey ## Run the benchmarks; ONLY=name picks one that needs no Kubernetes, TRACES adds hit ratios
	$(BUILD_PROGRAMS)
	go build -C e2e/groupcache -o "$(abspath $(TARGET_DIR))/release/groupcache"
	PATH="$(abspath target/valkey/bin):$$PATH" "$(TARGET_DIR)/release/bench" --chart "$(TARGET_DIR)/benchmarks.svg" $(addprefix --trace ,$(TRACES)) $(ONLY)
	$(if $(ONLY),,e2e/cluster/bench "$(TARGET_DIR)/release/bench")
	$(if $(ONLY),,E2E_AT_ONCE=1 e2e/cluster/run-tests $(TIMED_SCENARIOS))

# Without micromamba, the benchmarks take a valkey-server from the PATH.
target/valkey:
	! hash micromamba 2>/dev/null || micromamba create -q -y -p "$(abspath $@)" --override-channels -c conda-forge valkey-server=9.1

image: ## Build localhost/peerfill:dev as target/image.tar
	e2e/cluster/image

dockerfile: ## Build the Dockerfile with buildah, and compare it with that image; STAND_IN=1 needs no registry
	e2e/install-tools buildah
	e2e/cluster/dockerfile

cluster: ## Leave a Kubernetes running, with the operator and a ring, to try things on
	e2e/cluster/try up

cluster-down: ## Remove that Kubernetes
	e2e/cluster/try down

lint: python-tools node-tools target/go/kube-linter ## Check the code in every language, the dependencies and the chart
	cargo fmt --all --check
	rustfmt --check --edition 2024 fuzz/targets/*.rs
	cargo clippy --workspace --all-targets -- -D warnings
	cargo clippy --workspace --test kubernetes -- -D warnings
	cargo clippy -p peerfill --lib --no-default-features -- -D warnings
	crates=$$(cargo tree -p peerfill --no-default-features --edges normal --prefix none) \
		&& ! printf '%s\n' "$$crates" | grep -E '^(tikv-jemalloc|clap|indicatif|object_store|reqwest)'
	cargo deny --log-level error check bans licenses sources
	shellcheck --external-sources --source-path SCRIPTDIR $(SCRIPTS)
	unformatted=$$(gofmt -d e2e/cluster/tools e2e/groupcache examples) && printf %s "$$unformatted" && test -z "$$unformatted"
	go vet -C e2e/groupcache ./...
	go vet examples/clients/client.go
	target/python/bin/ruff check --no-cache --line-length 120 $(PYTHON)
	target/python/bin/ruff format --no-cache --line-length 120 --check $(PYTHON)
	target/python/bin/mypy --strict --cache-dir target/mypy e2e/python/s3_server.py e2e/python/mesh_injector.py examples/clients/client.py examples/recipes/django
	cp $(NODE) e2e/node/eslint.config.mjs target/node
	cd target/node && npx eslint $(notdir $(NODE)) && npx tsc --noEmit --strict --checkJs --allowJs --module nodenext --types node $(notdir $(NODE))
	php -l sidecar/tests/processes/memcached/sessions.php
	php -l examples/recipes/php/index.php
	helm lint --strict charts/peerfill
	helm lint --strict charts/peerfill $(EVERY_OPTION)
	for options in "" "$(EVERY_OPTION)"; do \
		manifests=$$(helm template peerfill charts/peerfill $$options) && \
		printf '%s\n' "$$manifests" | target/go/kube-linter lint --fail-if-no-objects-found - || exit; \
	done

# Unoptimised, since they take far longer to build than to run.
target/go/kube-linter: e2e/cluster/linter/go.mod
target/go/kind: e2e/cluster/kind-cli/go.mod
target/go/kube-linter target/go/kind:
	CGO_ENABLED=0 GOBIN="$(abspath $(@D))" go install -C $(<D) -gcflags='all=-N -l -dwarf=false' -ldflags='-s -w' tool

crd: ## Write the CacheCluster definition into the chart
	definition=$$(cargo run --quiet -p peerfill-operator -- crd) && printf '%s\n' "$$definition" >charts/peerfill/templates/crd.yaml

reference: ## Write the generated parts of docs/reference
	PEERFILL_WRITE_REFERENCE=1 cargo test --workspace --test processes reference::

pin: ## Add today's messages, flags, fields and metrics to those that must be kept, in e2e/released
	PEERFILL_PIN=1 $(TEST_UNOPTIMISED) --lib --bins --test released
