PYTHON ?= python3

.PHONY: demo test sweeps measure lint

demo: .venv/ready
	.venv/bin/ee-cvx crosscheck --distances 200,220,240,260,280 --max-transmit-power "43 dBm" \
		--battery-capacity 15 --harvest-rate 11 --seed 3 --plot demo.png

test: .venv-dev/ready
	.venv-dev/bin/python -m pytest -q -n 2

sweeps: .venv-dev/ready
	.venv-dev/bin/python -m pytest -q -n 2 -m long

measure: .venv-dev/ready
	.venv-dev/bin/python benchmarks/measure.py $(ARGS)

lint: .venv-dev/ready
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -q -e .
	touch $@

.venv-dev/ready: pyproject.toml
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/python -m pip install -q -e ".[dev]"
	touch $@
