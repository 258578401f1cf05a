.PHONY: firmware flash

# PORT, FLASH_BAUD and TOP_SPEED_MPS pass through: see docs/firmware.md.
FIRMWARE_MAKE = $(MAKE) --no-print-directory -C firmware_bridge/firmware OUT=../../build/firmware

firmware:
	$(FIRMWARE_MAKE)

flash:
	$(FIRMWARE_MAKE) flash
