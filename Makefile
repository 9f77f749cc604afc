PYTHON ?= python3
BIN := .venv/bin
DATA ?= $(or $(COUGHNET_SHARED),../shared)/data

# Which torch a new environment gets, such as TORCH=torch==2.9.1. By default, the newest allowed.
TORCH ?=
LOWEST := .venv-lowest
# The main jobs from manifest to count, and the readers, which lean hardest on their libraries.
# The fake GPU leans on how torch was built.
LOWEST_TESTS := tests/audio tests/formats tests/features tests/models/classical/test_models.py \
	tests/training/test_lopo.py::test_the_result_files \
	tests/training/test_train.py::test_early_stopping_keeps_the_best_epoch \
	tests/personalization/test_cohort.py::test_personalize_gives_every_patient_a_clear_outcome \
	tests/study/test_counting.py tests/compute/test_fake_gpu.py

NEWEST := .venv-newest
# These two need torch or the fixtures of tests/conftest.py, which imports it.
NEWEST_LEFT_OUT := every_public_format or a_count_shows

.PHONY: install demo test test-lowest test-newest lint docs detector

install: .venv/.installed

.venv/.installed: pyproject.toml setup.py $(wildcard coughnet/models/networks/*.[ch])
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH) --editable ".[tools,xgboost-cpu]"
	touch $@

demo: install
	$(BIN)/coughnet demo --out runs/demo --overwrite

test: install
	$(BIN)/pytest -q -n 2 --dist loadfile

# On the oldest version that pyproject.toml allows of each dependency; of torch, unless TORCH is set.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py xgboost-cpu $(if $(TORCH),| grep -v '^torch==') > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --requirement $(LOWEST)/pins.txt $(TORCH) \
		--editable . hypothesis pytest
	$(LOWEST)/bin/pytest -q --disable-warnings $(LOWEST_TESTS)

# The audio tests on conda-forge's newest Python, which gets newer decoders than an older one does.
# They run without torch, whose download would take longer than all the rest.
# Nor do they need onnxruntime, whose wheels for a new Python come late.
test-newest:
	micromamba create --quiet --yes --prefix ./$(NEWEST) --channel conda-forge python pip
	$(PYTHON) .ci/lowest.py | cut -d= -f1 | grep -Ev 'torch|tensorboard|onnxruntime' > $(NEWEST)/names.txt
	$(NEWEST)/bin/pip install --quiet --no-compile --requirement $(NEWEST)/names.txt hypothesis pytest
	$(NEWEST)/bin/python -m pytest -q --noconftest --hypothesis-profile ci tests/audio \
		-k "not ($(NEWEST_LEFT_OUT))"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, as a site in site/. The references in docs/ are written anew first.
docs: install
	$(BIN)/python docs/references.py
	$(BIN)/mkdocs build --strict

# Rebuild the shipped weights from the public corpora; see docs/model-card.md.
detector: install
	COUGHNET_SHARED=$(abspath $(DATA)/..) $(BIN)/coughnet train $(DATA)/coughvid/train.csv \
		--model detector-shipped --out runs/detector
	cp runs/detector/model.ckpt checkpoints/detector.ckpt
	$(BIN)/coughnet export --out checkpoints/detector.onnx --overwrite
