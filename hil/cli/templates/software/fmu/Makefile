CFLAGS ?= -O2 -g -Wall -Wextra
PYTHON ?= python3
SOURCES = adcs.c fmu.c

build/adcs.fmu: build/adcs.so
	$(PYTHON) package.py fmu $< $@

build/adcs.so: $(SOURCES) $(wildcard *.h) build/variables.h Makefile
	$(CC) -std=c99 $(CFLAGS) -Ibuild -shared -fPIC -o $@ $(SOURCES)

build/variables.h: package.py
	mkdir -p build
	$(PYTHON) package.py header $@

.PHONY: clean
clean:
	rm -rf build
