/* One wheel's speed control. Portable C. */
#ifndef RINGFORM_WHEEL_H
#define RINGFORM_WHEEL_H

#include <stdbool.h>
#include <stdint.h>

#define WHEEL_STEP_MS 10

typedef struct {
    float target_mps;
    float expected_mps; /* the target, eased to what a motor can follow */
    float measured_mps;
    float behind_m; /* how far the rim trails where it should be */
    float duty;     /* -1 to 1 */
    uint8_t straining_steps;
} Wheel;

/* Zero cuts the power at once. */
void wheel_aim(Wheel *wheel, float target_mps);

/* Whether it was given up on, for giving no count under power. It has no power until aimed at zero. */
bool wheel_stalled(const Wheel *wheel);

/* Call every WHEEL_STEP_MS, with how far the rim has moved since the last call. */
void wheel_step(Wheel *wheel, float moved_m);

#endif
