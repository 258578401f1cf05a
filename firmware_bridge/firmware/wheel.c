/* At a crawl an encoder gives a count only every few steps, too few to measure speed by. So the loop
 * tracks distance: the rim is pulled towards where it should be, and the average speed comes out exact. */
#include "wheel.h"

/* The rim's speed at full power, unloaded. The gains scale with it; within a factor of two will do. */
#ifndef TOP_SPEED_MPS
#define TOP_SPEED_MPS 0.6
#endif

#define STEP_S (WHEEL_STEP_MS / 1000.0f)
#define DUTY_PER_MPS (1 / (float)TOP_SPEED_MPS)
#define FRICTION_DUTY 0.06f /* a little under what a small gear motor needs, so that it never overdrives */
#define EASING_S 0.05f      /* about such a motor's own time constant */
#define SMOOTHING_S 0.02f   /* of measured speed: two steps, to soften single counts */
#define SPEED_GAIN 1.5f     /* with the next, a well-damped loop of about 3 Hz */
#define DISTANCE_GAIN_PER_S 30.0f
/* Full power, and no more: a wheel that was held does not race to make up the distance. */
#define MAX_BEHIND_M ((float)TOP_SPEED_MPS / DISTANCE_GAIN_PER_S)
/* Any free wheel gives a count at this power within this time. Without one it is blocked or has lost its
 * encoder, and even a crawl would wind the loop up to full power. */
#define STRAINING_DUTY 0.5f
#define STALL_STEPS (250 / WHEEL_STEP_MS)

static float clamp(float value, float limit) { return value > limit ? limit : value < -limit ? -limit : value; }

void wheel_aim(Wheel *wheel, float target_mps) {
    wheel->target_mps = target_mps;
    if (target_mps == 0) wheel->duty = wheel->behind_m = wheel->straining_steps = 0;
}

bool wheel_stalled(const Wheel *wheel) { return wheel->straining_steps >= STALL_STEPS; }

void wheel_step(Wheel *wheel, float moved_m) {
    wheel->measured_mps += (moved_m * (1 / STEP_S) - wheel->measured_mps) * (STEP_S / SMOOTHING_S);
    if (wheel->target_mps == 0 || wheel_stalled(wheel)) {
        wheel->expected_mps = wheel->measured_mps;
        return;
    }
    wheel->expected_mps += (wheel->target_mps - wheel->expected_mps) * (STEP_S / EASING_S);
    wheel->behind_m = clamp(wheel->behind_m + wheel->expected_mps * STEP_S - moved_m, MAX_BEHIND_M);
    const float correction_mps =
        SPEED_GAIN * (wheel->expected_mps - wheel->measured_mps) + DISTANCE_GAIN_PER_S * wheel->behind_m;
    const float friction = wheel->target_mps > 0 ? FRICTION_DUTY : -FRICTION_DUTY;
    wheel->duty = clamp(friction + (wheel->target_mps + correction_mps) * DUTY_PER_MPS, 1);
    const bool straining = moved_m == 0 && (wheel->duty > STRAINING_DUTY || wheel->duty < -STRAINING_DUTY);
    wheel->straining_steps = straining ? (uint8_t)(wheel->straining_steps + 1) : 0;
    if (wheel_stalled(wheel)) wheel->duty = 0;
}
