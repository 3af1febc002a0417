# `make demo` and `make test` install what is missing, then do as they say.

# Where deploy/install-dependencies puts Rust, if there is none.
export PATH := $(PATH):$(or $(CARGO_HOME),$(HOME)/.cargo)/bin
CARGO = env cargo

.PHONY: build deb demo test lint bench bench-all soak dependencies

build: dependencies
	$(CARGO) build --locked --release

deb: build
	deploy/debian/build $(or $(CARGO_TARGET_DIR),target)/release/hrdb target/debian

# On a terminal it stays up for psql.
demo: dependencies
	$(CARGO) run --locked -- demo $$([ -t 0 ] || echo --exit)

test: dependencies
	$(CARGO) test --locked --workspace

lint: dependencies
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) check --locked --workspace --all-targets

# For example: make bench BENCH='tpcb sysbench --setups shepherd --seconds 10'
bench:
	@deploy/install-dependencies bench
	$(CARGO) bench --locked --bench speed -- $(BENCH)

bench-all: bench
	$(CARGO) bench --locked --bench micro --bench memory --bench repair --bench hunt --bench reads

# For example: make soak SOAK='--seconds 1200 --dialect mysql'
soak: dependencies
	$(CARGO) run --locked -- soak $(SOAK)

dependencies:
	@deploy/install-dependencies
