/* Framing: a message and its CRC-32, COBS-encoded between two zero bytes. Portable C. */
#ifndef RINGFORM_FRAME_H
#define RINGFORM_FRAME_H

#include <stdint.h>

#define FRAME_MAX_ENCODED 32 /* far below 254, so COBS's long block never occurs */
#define FRAME_OVERHEAD 7     /* four bytes of CRC, one of COBS and two zeros */

typedef struct {
    uint8_t bytes[FRAME_MAX_ENCODED];
    uint8_t length; /* one past the maximum marks a frame that is too long */
} FrameReader;

/* Returns the length of the sound message that `byte` completes, or 0.
 * The message lies at the start of reader->bytes until the next call. */
uint8_t frame_read(FrameReader *reader, uint8_t byte);

/* `out` needs room for length + FRAME_OVERHEAD bytes, which is what this returns. */
uint8_t frame_write(const uint8_t *message, uint8_t length, uint8_t *out);

/* Fields are little-endian. */
uint32_t field_get(const uint8_t *at, uint8_t size);
void field_put(uint8_t *at, uint8_t size, uint32_t value);

#endif
