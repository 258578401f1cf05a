/* The pins and registers of an Arduino Uno or Nano: an ATmega328P at 16 MHz. docs/firmware.md has the wiring.
 *
 *           PWM   IN1   IN2   encoder A   encoder B
 *   left    D9    D6    D7    D2          D3            battery divider: A0
 *   right   D10   D8    D12   D4          D5            D13 is left alone, since the bootloader blinks it
 */
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
#include <avr/wdt.h>
#include <util/atomic.h>

#include "core.h"

#define BAUD 115200
#define PWM_TOP 1023                    /* 15.6 kHz */
#define BATTERY_FULL_SCALE_MV 28500UL   /* 5 V, behind 47 k over 10 k */
#define ENCODER_PINS (_BV(PD2) | _BV(PD3) | _BV(PD4) | _BV(PD5))
#define INBOX_BYTES 64 /* a power of two; 5 ms of a saturated line */

static volatile uint16_t clock_ms;
static volatile int16_t counts[SIDES];
static volatile uint8_t encoder_pins;
static volatile uint8_t inbox[INBOX_BYTES], inbox_in, inbox_out;
static volatile uint8_t outbox_length, outbox_sent;
static uint8_t outbox[CORE_STATUS_BYTES];
static Core core;

ISR(TIMER2_COMPA_vect) { clock_ms++; }

ISR(PCINT2_vect) {
    /* By old BA, then new BA. A leads B going forward; a jump of two states has no direction. */
    static const int8_t steps[16] = {0, 1, -1, 0, -1, 0, 0, 1, 1, 0, 0, -1, 0, -1, 1, 0};
    const uint8_t before = encoder_pins, now = PIND;
    encoder_pins = now;
    counts[LEFT] += steps[(before & 0x0C) | (now >> 2 & 3)];
    counts[RIGHT] += steps[(before >> 2 & 0x0C) | (now >> 4 & 3)];
}

ISR(USART_RX_vect) {
    const uint8_t byte = UDR0, next = (inbox_in + 1) & (INBOX_BYTES - 1);
    if (next == inbox_out) return; /* the frame's CRC will show the loss */
    inbox[inbox_in] = byte;
    inbox_in = next;
}

ISR(USART_UDRE_vect) {
    if (outbox_sent < outbox_length) UDR0 = outbox[outbox_sent++];
    if (outbox_sent == outbox_length) UCSR0B &= (uint8_t)~_BV(UDRIE0);
}

static void set_bit(volatile uint8_t *port, uint8_t bit, uint8_t on) {
    *port = on ? *port | _BV(bit) : *port & (uint8_t)~_BV(bit);
}

static int16_t to_level(float duty) { return (int16_t)(duty * PWM_TOP); }

/* At zero the timer lets go of the pin, or it would still give one pulse in each period. */
static void power_motors(void) {
    const int16_t left = to_level(core.wheels[LEFT].duty), right = to_level(core.wheels[RIGHT].duty);
    OCR1A = (uint16_t)(left < 0 ? -left : left);
    OCR1B = (uint16_t)(right < 0 ? -right : right);
    set_bit(&TCCR1A, COM1A1, left != 0);
    set_bit(&TCCR1A, COM1B1, right != 0);
    /* Both inputs high is a brake on the usual drivers. */
    set_bit(&PORTD, PD6, left >= 0);
    set_bit(&PORTD, PD7, left <= 0);
    set_bit(&PORTB, PB0, right >= 0);
    set_bit(&PORTB, PB4, right <= 0);
}

static void start_hardware(void) {
    /* The port registers are zero after a reset, so these all come up low. */
    DDRB = _BV(PB0) | _BV(PB1) | _BV(PB2) | _BV(PB4);
    DDRD = _BV(PD6) | _BV(PD7);

    /* Optiboot leaves by the watchdog too, but only after an external reset. */
    if ((MCUSR & (_BV(WDRF) | _BV(EXTRF))) == _BV(WDRF)) core.flags |= FLAG_WATCHDOG_RESET;
    MCUSR = 0; /* or the watchdog would stay at 16 ms */
    wdt_enable(WDTO_120MS);

    TCCR1A = _BV(WGM11) | _BV(WGM10); /* 10-bit fast PWM */
    TCCR1B = _BV(WGM12) | _BV(CS10);

    TCCR2A = _BV(WGM21); /* one interrupt each millisecond */
    TCCR2B = _BV(CS22);
    OCR2A = F_CPU / 64 / 1000 - 1;
    TIMSK2 = _BV(OCIE2A);

    PORTD = ENCODER_PINS; /* pull-ups, for open-collector encoders */
    encoder_pins = PIND;
    PCMSK2 = ENCODER_PINS;
    PCICR = _BV(PCIE2);

    UCSR0A = _BV(U2X0);
    UBRR0 = (F_CPU / 4 / BAUD - 1) / 2;
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);

    ADMUX = _BV(REFS0);
    ADCSRA = _BV(ADEN) | _BV(ADSC) | _BV(ADPS2) | _BV(ADPS1) | _BV(ADPS0);

    set_sleep_mode(SLEEP_MODE_IDLE);
    sei();
}

static void report(uint16_t now_ms) {
    static uint16_t battery_mv;
    if (outbox_sent < outbox_length) return;
    const uint8_t length = core_report(&core, battery_mv, now_ms, outbox);
    if (length == 0) return;
    ATOMIC_BLOCK(ATOMIC_FORCEON) {
        outbox_sent = 0;
        outbox_length = length;
        UCSR0B |= _BV(UDRIE0);
    }
    battery_mv = (uint16_t)(ADC * BATTERY_FULL_SCALE_MV / 1024);
    ADCSRA |= _BV(ADSC);
}

int main(void) {
    start_hardware();
    for (uint16_t now_ms = 0;;) {
        /* Only the low byte is compared, since reading it needs no lock. */
        while ((uint8_t)clock_ms == (uint8_t)now_ms) sleep_mode();
        int16_t moved[SIDES];
        ATOMIC_BLOCK(ATOMIC_FORCEON) {
            now_ms = clock_ms;
            for (uint8_t side = 0; side < SIDES; side++) {
                moved[side] = counts[side];
                counts[side] = 0;
            }
        }
        /* Only what has come so far: a flood of bytes must not hold off the timeout. */
        for (const uint8_t end = inbox_in; inbox_out != end; inbox_out = (inbox_out + 1) & (INBOX_BYTES - 1))
            core_receive(&core, inbox[inbox_out], now_ms);
        core_run(&core, moved, now_ms);
        power_motors();
        report(now_ms);
        /* Reached only while the clock ticks and the loop turns, which are what the timeout relies on. */
        wdt_reset();
    }
}
