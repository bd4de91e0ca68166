PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all test-gpu test-card lint docs lowest installs

demo: $(VENV)/with-geo
	$(BIN)/msms-jax demo

test: $(VENV)/with-dev
	$(BIN)/pytest -n auto --dist worksteal -m 'not slow'

test-slow: $(VENV)/with-dev
	$(BIN)/pytest -n auto --dist worksteal -m slow

test-all: $(VENV)/with-dev
	$(BIN)/pytest -n auto --dist worksteal --kills 20

# The CUDA kernels on a stand-in for NVIDIA's driver. It needs Linux, a C++20 compiler and 6 GB of disk, but no GPU.
CUDA ?= cuda
test-gpu: $(VENV)/$(CUDA)/installed
	JAX_PLATFORMS=cpu $(VENV)/$(CUDA)/bin/pytest tests/gpu_rig

# The same kernels on a real GPU, and then its timings. With CARD_PYTHON=python3, nothing is installed.
CARD_PYTHON ?= $(VENV)/$(CUDA)/bin/python
test-card: $(if $(filter file,$(origin CARD_PYTHON)),$(VENV)/$(CUDA)/installed)
	$(CARD_PYTHON) -m pytest -rs tests/native/test_card.py
	$(CARD_PYTHON) -m msms_jax benchmark

$(VENV)/$(CUDA)/installed: pyproject.toml $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(VENV)/$(CUDA)
	$(BIN)/uv pip install --quiet --python $(VENV)/$(CUDA)/bin/python --editable '.[$(CUDA)]' hypothesis networkx pytest
	touch $@

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in build/site. A broken link is an error.
docs: $(VENV)/with-docs
	$(BIN)/mkdocs build

# A short run with the lowest versions that pyproject.toml allows.
lowest: $(BIN)/uv
	UV=$(abspath $(BIN)/uv) PYTHON=$(abspath $(BIN)/python) sh .ci/lowest

# The demo, installed outside the checkout from a wheel and from a git URL.
installs:
	PYTHON=$(PYTHON) sh .ci/installs

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv

# uv is much faster, but does not read pip's configuration.
$(VENV)/with-%: pyproject.toml $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable '.[$*]' || $(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
