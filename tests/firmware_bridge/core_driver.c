/* Runs the firmware's portable core on the host, for the sanitizers.
 * In: chunks, each a length byte and that many bytes. Out, for each: its sound messages in hex, on one line.
 * Every byte also goes through the whole core, with wild encoder counts and a clock that wraps. */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "core.h"

int main(void) {
    /* On the heap, where the address sanitizer guards both ends. */
    FrameReader *reader = calloc(1, sizeof *reader);
    Core *core = calloc(1, sizeof *core);
    uint8_t *status = malloc(CORE_STATUS_BYTES);
    uint16_t now_ms = 0;
    for (int size; (size = getchar()) != EOF; putchar('\n')) {
        while (size--) {
            const uint8_t byte = (uint8_t)getchar(), length = frame_read(reader, byte);
            for (uint8_t i = 0; i < length; i++) printf("%02x", reader->bytes[i]);
            if (length) putchar(' ');
            core_receive(core, byte, now_ms);
        }
        const int16_t counts[SIDES] = {(int16_t)rand(), (int16_t)(rand() % 5)};
        now_ms = (uint16_t)(now_ms + rand() % 20);
        core_run(core, counts, now_ms);
        core_report(core, (uint16_t)rand(), now_ms, status);
        for (int side = 0; side < SIDES; side++) {
            const float duty = core->wheels[side].duty;
            assert(core->flags & FLAG_ARMED ? duty >= -1 && duty <= 1 : duty == 0);
        }
    }
    free(reader);
    free(core);
    free(status);
    return 0;
}
