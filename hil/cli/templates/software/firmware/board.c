/* Arm's MPS2 board with the AN386 image, a Cortex-M4, as QEMU has it. There is no C library. */
#include "board.h"

#include <stddef.h>

#define CLOCK_HZ 25000000
#define BAUD 115200
#define REGISTER(address) (*(volatile uint32_t *)(address))
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define NVIC_ENABLE REGISTER(0xE000E100)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004)
#define TIMER_RELOAD REGISTER(0x40000008)
#define UART_DATA(n) REGISTER(0x40004000 + 0x1000 * (n))
#define UART_STATE(n) REGISTER(0x40004004 + 0x1000 * (n))
#define UART_CONTROL(n) REGISTER(0x40004008 + 0x1000 * (n))
#define UART_CLEAR(n) REGISTER(0x4000400C + 0x1000 * (n))
#define UART_DIVIDER(n) REGISTER(0x40004010 + 0x1000 * (n))

enum { TX_FULL = 1, RX_FULL = 2 };                       /* of UART_STATE */
enum { TX_ENABLE = 1, RX_ENABLE = 2, RX_INTERRUPT = 8 }; /* of UART_CONTROL */
enum { RX_PENDING = 2 };                                 /* of UART_CLEAR */
enum { QUEUE_BYTES = 1024 };

static volatile struct {
    uint32_t written, read;
    uint8_t bytes[QUEUE_BYTES];
} queues[BOARD_UARTS];

/* From a counter that runs free, because QEMU drops interrupts on a busy computer. */
double board_time_s(void) {
    static uint64_t cycles;
    cycles += (uint32_t)(~TIMER_VALUE - (uint32_t)cycles);
    return (double)cycles / CLOCK_HZ;
}

static void on_receive(void) {
    for (int n = 0; n < BOARD_UARTS; n++) {
        UART_CLEAR(n) = RX_PENDING;
        if (!(UART_STATE(n) & RX_FULL)) continue;
        const uint8_t byte = (uint8_t)UART_DATA(n);
        if (queues[n].written - queues[n].read == QUEUE_BYTES) continue; /* a CRC will fail */
        queues[n].bytes[queues[n].written++ % QUEUE_BYTES] = byte;
    }
}

int board_read(int uart) {
    if (queues[uart].read == queues[uart].written) return -1;
    const uint8_t byte = queues[uart].bytes[queues[uart].read % QUEUE_BYTES];
    queues[uart].read++;
    return byte;
}

void board_write(int uart, uint8_t byte) {
    while (UART_STATE(uart) & TX_FULL) continue;
    UART_DATA(uart) = byte;
}

void board_sleep(void) { __asm__ volatile("wfi"); }

/* The compiler may call these two, even with no library. */
void *memcpy(void *to, const void *from, size_t count) {
    while (count--) ((volatile char *)to)[count] = ((const char *)from)[count];
    return to;
}

void *memset(void *to, int value, size_t count) {
    while (count--) ((volatile char *)to)[count] = (char)value;
    return to;
}

static void on_tick(void) {}

/* With no more commands, each wheel's own timeout idles it. */
static void halt(void) {
    for (;;) board_sleep();
}

int main(void);

void reset(void) {
    extern char data_image[], data_start[], data_end[], bss_start[], bss_end[];
    memcpy(data_start, data_image, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));
    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = 1;
    SYSTICK_RELOAD = CLOCK_HZ / 200 - 1;
    SYSTICK_CONTROL = 7; /* on, with its interrupt, from the processor's clock */
    for (int n = 0; n < BOARD_UARTS; n++) {
        UART_DIVIDER(n) = CLOCK_HZ / BAUD;
        UART_CONTROL(n) = TX_ENABLE | RX_ENABLE | RX_INTERRUPT;
        NVIC_ENABLE = 1u << 2 * n;
    }
    main();
    halt();
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    reset, halt, halt, halt, halt, halt, 0, 0, 0, 0, halt, halt, 0, halt, on_tick,
    on_receive, halt, on_receive, halt, on_receive, /* each UART's receiver, then its transmitter */
};
