CFLAGS ?= -O2 -g -Wall -Wextra
SOURCES = adcs.c json.c main.c

build/adcs: $(SOURCES) $(wildcard *.h) Makefile
	mkdir -p build
	$(CC) -std=c99 $(CFLAGS) -o $@ $(SOURCES)

.PHONY: clean
clean:
	rm -rf build
