#include "frame.h"

#define CRC_BYTES 4

/* zlib's CRC-32, without its kilobyte of table. */
static uint32_t crc32(const uint8_t *bytes, uint8_t length) {
    uint32_t crc = 0xFFFFFFFF;
    for (uint8_t i = 0; i < length; i++) {
        crc ^= bytes[i];
        for (uint8_t bit = 0; bit < 8; bit++) crc = crc & 1 ? crc >> 1 ^ 0xEDB88320 : crc >> 1;
    }
    return ~crc;
}

/* Decodes in place. Returns the decoded length, or 0 if a block runs past the end. */
static uint8_t unstuff(uint8_t *bytes, uint8_t length) {
    uint8_t from = 0, to = 0;
    while (from < length) {
        uint8_t run = (uint8_t)(bytes[from++] - 1);
        if (run > length - from) return 0;
        while (run--) bytes[to++] = bytes[from++];
        if (from < length) bytes[to++] = 0;
    }
    return to;
}

uint8_t frame_read(FrameReader *reader, uint8_t byte) {
    if (byte != 0) {
        if (reader->length < FRAME_MAX_ENCODED) reader->bytes[reader->length] = byte;
        if (reader->length <= FRAME_MAX_ENCODED) reader->length++;
        return 0;
    }
    uint8_t length = reader->length <= FRAME_MAX_ENCODED ? unstuff(reader->bytes, reader->length) : 0;
    reader->length = 0;
    if (length <= CRC_BYTES) return 0;
    length = (uint8_t)(length - CRC_BYTES);
    return crc32(reader->bytes, length) == field_get(reader->bytes + length, CRC_BYTES) ? length : 0;
}

uint8_t frame_write(const uint8_t *message, uint8_t length, uint8_t *out) {
    const uint8_t end = (uint8_t)(length + FRAME_OVERHEAD - 1);
    out[0] = out[1] = out[end] = 0;
    for (uint8_t i = 0; i < length; i++) out[2 + i] = message[i];
    field_put(out + 2 + length, CRC_BYTES, crc32(message, length));
    /* Each zero between the two ends becomes the distance to the next. */
    for (uint8_t at = end, next_zero = end; --at > 0;) {
        if (out[at] != 0) continue;
        out[at] = (uint8_t)(next_zero - at);
        next_zero = at;
    }
    return (uint8_t)(end + 1);
}

uint32_t field_get(const uint8_t *at, uint8_t size) {
    uint32_t value = 0;
    while (size--) value = value << 8 | at[size];
    return value;
}

void field_put(uint8_t *at, uint8_t size, uint32_t value) {
    for (uint8_t i = 0; i < size; i++, value >>= 8) at[i] = (uint8_t)value;
}
