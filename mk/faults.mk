# The fault campaign and the soak. docs/faults.md has their results.

.PHONY: faults faults-short soak

faults: $(VENV)/.test
	$(BIN)/python -m benchmarks.faults

faults-short: $(VENV)/.test
	$(BIN)/python -m benchmarks.faults --short

soak: $(VENV)/.test
	mkdir -p out
	$(BIN)/python -m benchmarks.soak 2>out/soak-stderr.txt || { tail out/soak-stderr.txt; exit 1; }
