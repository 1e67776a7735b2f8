CFLAGS ?= -O2 -g -Wall -Wextra
SOURCES = adcs.c library.c

build/libadcs.so: $(SOURCES) $(wildcard *.h) Makefile
	mkdir -p build
	$(CC) -std=c99 $(CFLAGS) -shared -fPIC -o $@ $(SOURCES)

.PHONY: clean
clean:
	rm -rf build
