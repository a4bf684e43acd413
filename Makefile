PYTHON ?= python3
BIN := .venv/bin

# A facility is a dozen processes, which should not each compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint screens

run: .venv/run.stamp
	$(BIN)/iocsuite up $(ARGS)

test: .venv/dev.stamp
	$(BIN)/pytest -q -n 3 --dist loadgroup $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

screens: .venv/run.stamp
	rm -f opi/builtin/*.bob
	$(BIN)/iocsuite screens opi/builtin --data /nonexistent
	rm opi/builtin/settings.ini opi/builtin/alarms.xml  # these name the folder that they are in

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/run.stamp: setup.cfg setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev.stamp: setup.cfg setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test,lint]'
	touch $@
