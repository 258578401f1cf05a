.PHONY: pictures

# The README's film of a ring forming.
pictures: $(VENV)/.test
	$(BIN)/python -m benchmarks.ring_forming docs/images/ring-forming.gif
