/* The protocol and its stopping rules, with no pin or register. docs/firmware.md has the wire format.
 * A port to another chip zeroes a Core, feeds it bytes, time and counts, and applies wheels[].duty. */
#ifndef RINGFORM_CORE_H
#define RINGFORM_CORE_H

#include "frame.h"
#include "wheel.h"

#define CORE_STATUS_BYTES (11 + FRAME_OVERHEAD)

enum { LEFT, RIGHT, SIDES };
enum {
    FLAG_SET_UP = 1,
    FLAG_ARMED = 2,
    FLAG_WATCHDOG_RESET = 4,
    FLAG_LEFT_STALLED = 8,
    FLAG_RIGHT_STALLED = 16,
};

typedef struct {
    FrameReader reader;
    Wheel wheels[SIDES];
    float m_per_count;
    int32_t unstepped[SIDES], unreported[SIDES]; /* counts */
    uint16_t commanded_ms, stepped_ms, reported_ms;
    uint8_t flags;
    uint8_t obeyed; /* the sequence number of the last message that was acted on */
    uint8_t status_sequence;
} Core;

void core_receive(Core *core, uint8_t byte, uint16_t now_ms);

/* Call every millisecond or so, with the counts since the last call. `now_ms` may wrap. */
void core_run(Core *core, const int16_t counts[SIDES], uint16_t now_ms);

/* Writes a status frame if one is due. Returns its length, or 0. */
uint8_t core_report(Core *core, uint16_t battery_mv, uint16_t now_ms, uint8_t out[CORE_STATUS_BYTES]);

#endif
