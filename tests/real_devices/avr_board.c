/* An Arduino in simavr, run in lockstep.
 *
 * Arguments: the chip, its whole flash as a file, its bootloader's address, the encoder's port, and
 * the bit of channel A there. Channel B is the next bit.
 * A line "reset" pulls the reset pin. A line "MICROSECONDS EDGES_PER_S xHEX" runs it for that long,
 * with the encoder turning and those bytes arriving. The answer is "xREGISTERS xSENT", in hex.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <avr_ioport.h>
#include <avr_uart.h>
#include <sim_avr.h>

enum { CYCLES_PER_US = 16, SLICE_US = 10, BYTE_US = 87, REGISTERS = 0x110, LONGEST = 1 << 16 };
enum { MCUSR = 0x54, EXTRF = 2 };

static uint8_t sent[LONGEST], arriving[LONGEST];
static size_t sent_count;
static uint16_t first, last; /* in `arriving`, which is a ring */

static void keep_sent(avr_irq_t *irq, uint32_t value, void *user) {
    (void)irq, (void)user;
    if (sent_count < LONGEST) sent[sent_count++] = (uint8_t)value;
}

static void print_hex(const uint8_t *bytes, size_t count, char end) {
    putchar('x');
    while (count--) printf("%02x", *bytes++);
    putchar(end);
}

static void log_errors(avr_t *avr, const int level, const char *format, va_list values) {
    (void)avr;
    if (level <= LOG_ERROR) vfprintf(stderr, format, values);
}

int main(int count, char **arguments) {
    avr_global_logger_set(log_errors);
    avr_t *avr = count == 6 ? avr_make_mcu_by_name(arguments[1]) : NULL;
    FILE *flash = avr ? fopen(arguments[2], "rb") : NULL;
    if (!flash || avr_init(avr) || !fread(avr->flash, 1, avr->flashend + 1, flash)) return 2;
    avr->frequency = CYCLES_PER_US * 1000000;
    avr->codeend = avr->flashend;
    avr->pc = avr->reset_pc = (avr_flashaddr_t)atol(arguments[3]);

    const uint32_t uart = AVR_IOCTL_UART_GETIRQ('0');
    const uint32_t port = AVR_IOCTL_IOPORT_GETIRQ(arguments[4][0]);
    avr_irq_t *receive = avr_io_getirq(avr, uart, UART_IRQ_INPUT);
    avr_irq_t *channel_a = avr_io_getirq(avr, port, atoi(arguments[5]));
    avr_irq_t *channel_b = avr_io_getirq(avr, port, atoi(arguments[5]) + 1);
    avr_irq_register_notify(avr_io_getirq(avr, uart, UART_IRQ_OUTPUT), keep_sent, NULL);
    uint32_t no_flags = 0; /* or it prints what is sent, and sleeps while the firmware polls */
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_flags);

    static char line[2 * LONGEST];
    avr_cycle_count_t until = 0, next_byte = 0;
    double turned = 0; /* in periods of channel A */
    while (fgets(line, sizeof line, stdin)) {
        if (!strcmp(line, "reset\n")) {
            avr_reset(avr);
            avr->data[MCUSR] = EXTRF;
            first = last;
            continue;
        }
        char *at;
        const long duration_us = strtol(line, &at, 10);
        const double edges_per_s = strtod(at, &at);
        for (at += 2; sscanf(at, "%2hhx", &arriving[last]) == 1; at += 2) last++;
        for (long us = 0; us < duration_us; us += SLICE_US) {
            if (first != last && until >= next_byte) {
                avr_raise_irq(receive, arriving[first++]);
                next_byte = until + BYTE_US * CYCLES_PER_US;
            }
            turned += edges_per_s * SLICE_US / 1e6;
            const int quarter = (int)(4 * (turned - floor(turned)));
            const uint32_t a = quarter == 1 || quarter == 2, b = quarter >= 2;
            /* Held from outside, so that the pull-ups do not win at each write to the port. */
            avr_ioport_external_t held = {.name = arguments[4][0] & 0x7F};
            held.mask = 3u << atoi(arguments[5]);
            held.value = (a | b << 1) << atoi(arguments[5]);
            if (channel_a->value != a || channel_b->value != b || !until) {
                avr_ioctl(avr, AVR_IOCTL_IOPORT_SET_EXTERNAL(arguments[4][0]), &held);
                avr_raise_irq(channel_b, b);
                avr_raise_irq(channel_a, a);
            }
            for (until += SLICE_US * CYCLES_PER_US; avr->cycle < until;) {
                const int state = avr_run(avr);
                if (state == cpu_Done || state == cpu_Crashed) return 3;
            }
        }
        print_hex(avr->data, REGISTERS, ' ');
        print_hex(sent, sent_count, '\n');
        sent_count = 0;
        fflush(stdout);
    }
    return 0;
}
