# `make demo` and `make test` install what is missing, then do as they say.

# Where deploy/install-dependencies puts Rust, if there is none.
export PATH := $(PATH):$(or $(CARGO_HOME),$(HOME)/.cargo)/bin
CARGO = env cargo

.PHONY: build demo test lint bench soak dependencies

build: dependencies
	$(CARGO) build --locked --release

# On a terminal it stays up for psql.
demo: dependencies
	$(CARGO) run --locked -- demo $$([ -t 0 ] || echo --exit)

test: dependencies
	$(CARGO) test --locked --workspace

lint: dependencies
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) check --locked --workspace --all-targets

bench: dependencies
	$(CARGO) bench --locked --bench pgbench --bench memory --bench repair --bench hunt --bench reads

# For example: make soak SOAK='--seconds 1200 --dialect mysql'
soak: dependencies
	$(CARGO) run --locked -- soak $(SOAK)

dependencies:
	@deploy/install-dependencies
