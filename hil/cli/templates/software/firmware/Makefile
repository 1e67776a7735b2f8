CROSS ?= arm-none-eabi-
CFLAGS ?= -O2 -g -Wall -Wextra
TARGET = -mcpu=cortex-m4 -mthumb -ffreestanding -nostdlib -T board.ld
SOURCES = adcs.c board.c devices.c main.c
MISSING = $(CROSS)gcc is not installed. On Debian or Ubuntu, run: \
  sudo apt install gcc-arm-none-eabi qemu-system-arm

build/adcs.elf: $(SOURCES) $(wildcard *.h) board.ld Makefile
	$(if $(shell command -v $(CROSS)gcc),,$(error $(MISSING)))
	mkdir -p build
	$(CROSS)gcc -std=c99 $(CFLAGS) $(TARGET) -o $@ $(SOURCES) -lgcc

.PHONY: clean
clean:
	rm -rf build
