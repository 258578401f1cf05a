# `make` builds the firmware for an Arduino Uno or Nano, and `make flash PORT=/dev/ttyUSB0` uploads it.
OUT ?= build
PORT ?= /dev/ttyACM0
# A Nano with the old bootloader needs 57600.
FLASH_BAUD ?= 115200
TOP_SPEED_MPS ?= 0.6

AVR_FLAGS := -mmcu=atmega328p -DF_CPU=16000000UL -DTOP_SPEED_MPS=$(TOP_SPEED_MPS) -std=gnu99 -Os -Wall -Wextra -Werror

.PHONY: all flash

# It takes under a second, so it is always rebuilt, and a new TOP_SPEED_MPS always takes effect.
all:
	@command -v avr-gcc >/dev/null || { echo "avr-gcc is missing: sudo apt install gcc-avr avr-libc" >&2; exit 1; }
	@mkdir -p "$(OUT)"
	avr-gcc $(AVR_FLAGS) -o "$(OUT)/ringform.elf" uno.c core.c frame.c wheel.c -lm
	avr-objcopy -O ihex -j .text -j .data "$(OUT)/ringform.elf" "$(OUT)/ringform.hex"
	avr-size "$(OUT)/ringform.elf"

flash: all
	@command -v avrdude >/dev/null || { echo "avrdude is missing: sudo apt install avrdude" >&2; exit 1; }
	avrdude -p atmega328p -c arduino -P "$(PORT)" -b $(FLASH_BAUD) -D -U "flash:w:$(OUT)/ringform.hex:i"
