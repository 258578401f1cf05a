/* An ATmega328P under simavr, wired as in docs/firmware.md to two modelled gear motors with encoders.
 * It has no clock: board.py sends a Request and bytes for the UART, and gets a Reply and the UART's bytes.
 *
 * Usage: bench FIRMWARE.elf COUNTS_PER_M TOP_SPEED_MPS LAG_S FRICTION_DUTY
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <simavr/avr_adc.h>
#include <simavr/avr_extint.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

#define CLOCK_HZ 16000000
#define STEP_CYCLES 4000 /* of the wheel model: 0.25 ms */
#define STEP_S ((double)STEP_CYCLES / CLOCK_HZ)
#define BREAKAWAY 1.5         /* static friction, over running friction */
#define BATTERY_PIN_MV 2123   /* 12.1 V behind the divider */
#define QUEUE_BYTES 65536

/* Data addresses, from the datasheet. */
enum { DDRB = 0x24, PORTB = 0x25, DDRD = 0x2A, PORTD = 0x2B, TCCR1A = 0x80, OCR1A = 0x88, OCR1B = 0x8A };
enum { NO_FAULT, HANG, RESET };

typedef struct {
    double until_s;
    uint32_t fault, length;
} Request;

typedef struct {
    double duty[2], speed_mps[2], travel_m[2];
    uint64_t length;
} Reply;

static avr_t *avr;
static Reply state;
static double counts_per_m, top_speed_mps, lag_s, friction_duty;
static long counts[2];
static uint64_t steps;
static uint8_t to_board[QUEUE_BYTES], from_board[QUEUE_BYTES];
static uint16_t queued, fed; /* these wrap with the queue */
static int uart_has_room = 1;

static int bit(int address, int number) { return avr->data[address] >> number & 1; }

static int drives_high(int ddr, int number) { return bit(ddr, number) && bit(ddr + 1, number); }

/* From the registers, since simavr does not give every PWM mode's edges. */
static double duty_of(int side) {
    const int compare = side ? OCR1B : OCR1A, pin = side ? 2 : 1;
    const int timer_has_pin = bit(TCCR1A, side ? 5 : 7) && bit(DDRB, pin);
    const int level = avr->data[compare] | avr->data[compare + 1] << 8;
    const int direction =
        side ? drives_high(DDRB, 0) - drives_high(DDRB, 4) : drives_high(DDRD, 6) - drives_high(DDRD, 7);
    return direction * (timer_has_pin ? (level + 1) / 1024.0 : drives_high(DDRB, pin));
}

static void turn_wheel(int side) {
    const double duty = state.duty[side] = duty_of(side), before = state.speed_mps[side];
    if (before == 0 && fabs(duty) <= BREAKAWAY * friction_duty) return;
    const double push = duty - copysign(friction_duty, before == 0 ? duty : before);
    const double after = before + (push * top_speed_mps - before) * STEP_S / lag_s;
    state.speed_mps[side] = before * after < 0 ? 0 : after;
    state.travel_m[side] += state.speed_mps[side] * STEP_S;
}

static void show_encoders(void) {
    static const uint8_t gray[4] = {0, 1, 3, 2};
    const uint8_t pins = gray[counts[0] & 3] << 2 | gray[counts[1] & 3] << 4;
    /* Without this, simavr lets the pull-ups win whenever the firmware writes the port. */
    avr_ioport_external_t external = {.name = 'D', .mask = 0x3C, .value = pins};
    avr_ioctl(avr, AVR_IOCTL_IOPORT_SET_EXTERNAL('D'), &external);
    for (int pin = 2; pin < 6; pin++)
        avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('D'), pin), pins >> pin & 1);
}

/* Spreads a step's counts over the step, one edge for each encoder at a time. */
static avr_cycle_count_t give_edges(avr_t *mcu, avr_cycle_count_t when, void *unused) {
    long most = 0;
    for (int side = 0; side < 2; side++) {
        const long owed = lround(state.travel_m[side] * counts_per_m) - counts[side];
        counts[side] += (owed > 0) - (owed < 0);
        if (labs(owed) > most) most = labs(owed);
    }
    if (most > 0) show_encoders();
    return most > 1 ? when + STEP_CYCLES / (2 * most) + 1 : 0;
}

/* Only there so that a sleeping chip is woken when its step ends. */
static avr_cycle_count_t end_step(avr_t *mcu, avr_cycle_count_t when, void *unused) { return 0; }

static void step(void) {
    turn_wheel(0);
    turn_wheel(1);
    avr_cycle_timer_register(avr, 1, give_edges, NULL);
    while (uart_has_room && fed != queued)
        avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_INPUT), to_board[fed++]);
    const avr_cycle_count_t end = ++steps * STEP_CYCLES;
    if (end > avr->cycle) avr_cycle_timer_register(avr, end - avr->cycle, end_step, NULL);
    while (avr->cycle < end) {
        const int condition = avr_run(avr);
        if (condition == cpu_Done || condition == cpu_Crashed) exit(3);
    }
}

static void on_output(avr_irq_t *irq, uint32_t byte, void *unused) {
    if (state.length < QUEUE_BYTES) from_board[state.length++] = byte;
}

static void on_room(avr_irq_t *irq, uint32_t value, void *has_room) { uart_has_room = has_room != NULL; }

static void never_sleep(avr_t *mcu, avr_cycle_count_t cycles) {}

static void start(const char *path) {
    static elf_firmware_t firmware;
    avr = avr_make_mcu_by_name("atmega328p");
    if (!avr || elf_read_firmware(path, &firmware) != 0) exit(2);
    avr_init(avr);
    firmware.frequency = CLOCK_HZ;
    firmware.vcc = firmware.avcc = firmware.aref = 5000;
    avr_load_firmware(avr, &firmware);
    avr->sleep = never_sleep;
    uint32_t flags = 0; /* neither echo to the console nor pace by the wall clock */
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    /* Or simavr polls D2 and D3 on every cycle for which they are low. */
    avr_extint_set_strict_lvl_trig(avr, 0, 0);
    avr_extint_set_strict_lvl_trig(avr, 1, 0);
    avr_irq_t *uart = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
    avr_irq_register_notify(uart + UART_IRQ_OUTPUT, on_output, NULL);
    avr_irq_register_notify(uart + UART_IRQ_OUT_XON, on_room, avr);
    avr_irq_register_notify(uart + UART_IRQ_OUT_XOFF, on_room, NULL);
    avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0), BATTERY_PIN_MV);
    show_encoders();
}

/* Sends the program into `cli; rjmp .` at the end of flash. */
static void hang(void) {
    static const uint8_t loop[4] = {0xF8, 0x94, 0xFF, 0xCF};
    avr->pc = avr->flashend + 1 - sizeof loop;
    memcpy(avr->flash + avr->pc, loop, sizeof loop);
    avr->state = cpu_Running;
}

int main(int argc, char **argv) {
    if (argc != 6) return 2;
    counts_per_m = atof(argv[2]);
    top_speed_mps = atof(argv[3]);
    lag_s = atof(argv[4]);
    friction_duty = atof(argv[5]);
    /* simavr prints to standard output, so the replies get it to themselves. */
    FILE *replies = fdopen(dup(STDOUT_FILENO), "wb");
    if (!replies || !freopen("/dev/null", "w", stdout)) return 2;
    start(argv[1]);
    for (Request request; fread(&request, sizeof request, 1, stdin) == 1; state.length = 0) {
        while (steps * STEP_S < request.until_s) step();
        if (request.fault == HANG) hang();
        if (request.fault == RESET) avr_reset(avr);
        while (request.length--) to_board[queued++] = getchar();
        fwrite(&state, sizeof state, 1, replies);
        fwrite(from_board, 1, state.length, replies);
        fflush(replies);
    }
    return 0;
}
