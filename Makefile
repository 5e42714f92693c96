# Each target sets up what it needs in $(VENV). If $(PYTHON) has a torch, that one is used.
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
PYTEST = $(abspath $(BIN))/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo locate test test-slow test-device test-lowest test-2.11 test-sdist resolve lint bench gallery docs

demo: $(VENV)/.examples
	$(BIN)/python examples/recall.py $(if $(IMAGES),"$(IMAGES)") $(ARGS)

locate: $(VENV)/.examples
	$(BIN)/python examples/locate.py $(if $(PART),"$(PART)") $(if $(SCENE),"$(SCENE)") $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(ARGS)

test-device: $(VENV)/.dev
	$(PYTEST) --device standin -m "not cpu and not hardware" tests $(ARGS)

test-lowest:
	$(MAKE) test test-slow VENV=.venv-lowest CONSTRAINTS=constraints-lowest.txt INSTALL=--pinned-torch

test-2.11:
	$(MAKE) test test-slow VENV=.venv-2.11 CONSTRAINTS=constraints-2.11.txt INSTALL=--pinned-torch

test-sdist: $(VENV)/.dev
	rm -rf build/sdist
	$(BIN)/python -m build --sdist --outdir build/sdist
	tar -xzf build/sdist/*.tar.gz -C build/sdist --strip-components 1
	cd build/sdist && $(PYTEST) $(ARGS)

resolve: $(VENV)/.dev
	$(BIN)/python .ci/resolve.py constraints.txt constraints-2.11.txt constraints-lowest.txt

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

gallery: $(VENV)/.examples
	$(BIN)/python examples/gallery $(ARGS)

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# $(VENV)/.NAME records that the extra NAME is installed.
$(VENV)/.%: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) .ci/install.py $(VENV) $* $(CONSTRAINTS) $(INSTALL)
	touch $@
