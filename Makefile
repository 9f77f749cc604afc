PYTHON ?= python3
BIN := .venv/bin
DATA ?= $(or $(COUGHNET_SHARED),../shared)/data

.PHONY: install demo test lint detector

install: .venv/.installed

.venv/.installed: pyproject.toml setup.py $(wildcard coughnet/models/fused/*.[ch])
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/coughnet demo --out runs/demo --overwrite

test: install
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Rebuild the shipped weights from the public corpora; see docs/model-card.md.
detector: install
	COUGHNET_SHARED=$(abspath $(DATA)/..) $(BIN)/coughnet train $(DATA)/coughvid/train.csv \
		--model detector-shipped --out runs/detector
	cp runs/detector/model.ckpt checkpoints/detector.ckpt
