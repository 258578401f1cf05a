#include "core.h"

#define VERSION 1
#define TIMEOUT_MS 250
#define STATUS_MS 40
#define UNITS_PER_MPS 10000.0f

enum { SETUP = 0x01, DRIVE = 0x02, STATUS = 0x81 };
enum { SETUP_BYTES = 7, DRIVE_BYTES = 6 };

static uint16_t since(uint16_t then_ms, uint16_t now_ms) { return (uint16_t)(now_ms - then_ms); }

static void disarm(Core *core) {
    core->flags &= (uint8_t)~FLAG_ARMED;
    for (uint8_t side = 0; side < SIDES; side++) wheel_aim(&core->wheels[side], 0);
}

static void set_up(Core *core, const uint8_t *message) {
    const uint32_t counts_per_m = field_get(message + 3, 4);
    if (message[2] != VERSION || counts_per_m == 0) return;
    disarm(core);
    core->m_per_count = 1 / (float)counts_per_m;
    core->flags |= FLAG_SET_UP;
    core->obeyed = message[1];
}

/* A stop is always obeyed, and arms the board. Motion needs an armed board and a newer sequence number, so
 * commands that were held up past the timeout, or that come twice, move nothing. */
static void drive(Core *core, const uint8_t *message, uint16_t now_ms) {
    const uint8_t ahead = (uint8_t)(message[1] - core->obeyed);
    const uint8_t is_stop = field_get(message + 2, 4) == 0;
    if (!is_stop && !(core->flags & FLAG_ARMED && ahead > 0 && ahead < 128)) return;
    for (uint8_t side = 0; side < SIDES; side++) {
        const int16_t units = (int16_t)field_get(message + 2 + 2 * side, 2);
        wheel_aim(&core->wheels[side], units * (1 / UNITS_PER_MPS));
    }
    core->flags |= FLAG_ARMED;
    core->obeyed = message[1];
    core->commanded_ms = now_ms;
}

void core_receive(Core *core, uint8_t byte, uint16_t now_ms) {
    const uint8_t length = frame_read(&core->reader, byte);
    const uint8_t *message = core->reader.bytes;
    if (length == SETUP_BYTES && message[0] == SETUP) set_up(core, message);
    if (length == DRIVE_BYTES && message[0] == DRIVE && core->flags & FLAG_SET_UP) drive(core, message, now_ms);
}

void core_run(Core *core, const int16_t counts[SIDES], uint16_t now_ms) {
    if (core->flags & FLAG_ARMED && since(core->commanded_ms, now_ms) >= TIMEOUT_MS) disarm(core);
    const uint8_t is_due = since(core->stepped_ms, now_ms) >= WHEEL_STEP_MS;
    for (uint8_t side = 0; side < SIDES; side++) {
        core->unstepped[side] += counts[side];
        core->unreported[side] += counts[side];
        if (!is_due) continue;
        wheel_step(&core->wheels[side], (float)core->unstepped[side] * core->m_per_count);
        core->unstepped[side] = 0;
    }
    if (is_due) core->stepped_ms = (uint16_t)(core->stepped_ms + WHEEL_STEP_MS);
}

uint8_t core_report(Core *core, uint16_t battery_mv, uint16_t now_ms, uint8_t out[CORE_STATUS_BYTES]) {
    const uint16_t elapsed_ms = since(core->reported_ms, now_ms);
    if (elapsed_ms < STATUS_MS) return 0;
    core->reported_ms = now_ms;
    uint8_t message[CORE_STATUS_BYTES - FRAME_OVERHEAD] = {
        STATUS, ++core->status_sequence, VERSION, core->obeyed, core->flags,
    };
    for (uint8_t side = 0; side < SIDES; side++) {
        float units = (float)core->unreported[side] * core->m_per_count * (1000 * UNITS_PER_MPS) / elapsed_ms;
        units = units > INT16_MAX ? INT16_MAX : units < -INT16_MAX ? -INT16_MAX : units;
        field_put(message + 5 + 2 * side, 2, (uint16_t)(int16_t)(units + (units < 0 ? -0.5f : 0.5f)));
        core->unreported[side] = 0;
        if (wheel_stalled(&core->wheels[side]))
            message[4] |= side == LEFT ? FLAG_LEFT_STALLED : FLAG_RIGHT_STALLED;
    }
    field_put(message + 9, 2, battery_mv);
    return frame_write(message, sizeof message, out);
}
