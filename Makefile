PYTHON ?= python3
RUNS ?= 5
BIN := .venv/bin

.PHONY: demo test lint suite bench docs notebooks

demo: .venv/installed
	$(BIN)/torch-letf lorenz63 --members 15 35 --cycles 200 --spin-up 50
	$(BIN)/torch-letf lorenz63 --members 15 35 --cycles 200 --spin-up 50 --filters second-order:40 \
		--alpha 0.8 --lookback 3 --jitter 0.28 --rejuvenation 0

test: .venv/installed
	$(MAKE) --jobs 2 lint suite

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mkdocs build --strict

suite: .venv/installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

bench: .venv/installed .venv-dapper/installed .venv-jax/installed .venv-nedas/installed \
		.venv-pydpf/installed
	$(BIN)/python benchmarks/run.py --runs $(RUNS) $(ONLY)

docs: .venv/installed
	$(BIN)/mkdocs serve

notebooks:
	$(PYTHON) tools/notebooks.py

# torch goes in by itself first, so that no other package's requirement picks its build.
.venv/installed: requirements-dev.txt setup.cfg
	test -d .venv || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $$(grep '^torch==' requirements-dev.txt)
	$(BIN)/pip install --quiet -r requirements-dev.txt -e .
	touch $@

# pydpf declares Python 3.12, torchvision and torchaudio, and its filters need none of them.
.venv-pydpf/installed: benchmarks/requirements-pydpf.txt
	test -d .venv-pydpf || $(PYTHON) -m venv .venv-pydpf
	.venv-pydpf/bin/pip install --quiet $$(grep '^torch==' $<)
	.venv-pydpf/bin/pip install --quiet $$(grep -v '^pydpf==' $<)
	.venv-pydpf/bin/pip install --quiet --no-deps --ignore-requires-python $$(grep '^pydpf==' $<)
	touch $@

# Each peer has an environment of its own.
.venv-%/installed: benchmarks/requirements-%.txt
	test -d .venv-$* || $(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet -r $<
	touch $@
