PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OUT ?= out

.PHONY: demo test test-slow test-long test-lowest test-newest lint docs pictures experiments notebooks twoscale local-problem train bench bench-scaling check-sfepy clean

demo: $(VENV)/.core
	$(BIN)/diffbiot optimize experiments/sp.toml --out $(OUT)/demo --overwrite

test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow and not long" $(ARGS)

test-slow: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile -m "slow and not long" $(ARGS)

test-long: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile -m long $(ARGS)

# A few tests that between them use every dependency, on the lowest versions that we allow.
LOWEST_TESTS = tests/io tests/case tests/plot/test_report.py tests/plot/test_cell_views.py \
	tests/homogenize/test_awkward_pores.py tests/design/test_checkpoint.py tests/run/test_pool.py
test-lowest: .venv-lowest/.test
	.venv-lowest/bin/pytest -n 2 --dist loadfile -m "not slow and not long" $(LOWEST_TESTS) $(ARGS)

# The tests that lean most on JAX, for a newer Python, which gets a newer JAX and jax-fem.
NEWEST_TESTS = tests/solvers tests/fem tests/verify tests/homogenize/test_identities.py \
	tests/homogenize/test_failures.py tests/design/test_checkpoint.py tests/io/test_vtk_files.py
test-newest: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow and not long" $(NEWEST_TESTS) $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . build/site

experiments: $(VENV)/.core
	$(BIN)/python experiments/reproduce.py --out $(OUT)/experiments $(ARGS)

notebooks: $(VENV)/.test
	$(BIN)/python notebooks/refresh.py $(ARGS)

twoscale: $(VENV)/.core
	$(BIN)/diffbiot twoscale experiments/twoscale.toml --out $(OUT)/twoscale \
		$(if $(filter --overwrite,$(ARGS)),,--resume) $(ARGS)

local-problem: $(VENV)/.core
	$(BIN)/python experiments/local_problem.py --out $(OUT)/local_problem $(ARGS)

train: $(VENV)/.core
	$(BIN)/python experiments/train.py --out $(OUT)/training \
		$(if $(filter --overwrite,$(ARGS)),,--resume) $(ARGS)

bench: $(VENV)/.bench .venv-sfepy/.tried
	$(BIN)/python benchmarks/peers.py $(ARGS) \
		$$(test -e .venv-sfepy/.built && echo --sfepy .venv-sfepy/bin/python)
	$(BIN)/python benchmarks/images.py

bench-scaling: $(VENV)/.core
	$(BIN)/python benchmarks/scaling.py $(ARGS)

check-sfepy: $(VENV)/.core .venv-sfepy/.tried
	$(BIN)/python benchmarks/sfepy_conventions.py .venv-sfepy/bin/python

pictures: docs/pores.png docs/structure.png docs/local_problem.png

docs/pores.png: demo
	cp $(OUT)/demo/pores.png $@

docs/structure.png: twoscale
	cp $(OUT)/twoscale/structure.png $@

docs/local_problem.png: local-problem
	cp $(OUT)/local_problem/local_problem.png $@

clean:
	rm -rf .venv .venv-* .jax_cache build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "diffbiot needs Python 3.11 or later: make PYTHON=python3.12 ..."; exit 1; }
	$(PYTHON) -m venv $(VENV)

EXTRAS_test = [test,dask,jaxfem]
EXTRAS_lint = [lint,dask,jaxfem]
EXTRAS_docs = [docs]
EXTRAS_bench = [bench,jaxfem]
$(addprefix $(VENV)/.,core test lint docs bench): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --only-binary :all: --editable ".$(EXTRAS_$*)"
	@touch $@

.venv-lowest/.test: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet --only-binary :all: \
		--constraint .venv-lowest/constraints.txt --editable ".[test,dask]"
	@touch $@

# SfePy has no wheels. Where it cannot be built, the benchmark goes on without it.
.venv-sfepy/.tried:
	$(PYTHON) -m venv .venv-sfepy
	-export PATH="$(CURDIR)/.venv-sfepy/bin:$$PATH"; \
	pip install --quiet "scikit-build<0.19" cmake ninja cython numpy wheel setuptools_scm && \
	pip install --quiet --no-build-isolation sfepy && touch .venv-sfepy/.built && \
	pip install --quiet pypardiso
	@touch $@
