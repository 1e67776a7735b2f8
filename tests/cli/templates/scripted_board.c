/* board.h on a computer. Each sleep ends a line of what was sent, as pairs of a UART and a byte.
 * It then reads the new time, a count, and that many such pairs that have arrived. */
#include <stdio.h>
#include <stdlib.h>

#include "board.h"

static double now_s;
static int arrived[BOARD_UARTS][1024], counts[BOARD_UARTS], taken[BOARD_UARTS];

double board_time_s(void) { return now_s; }

int board_read(int uart) { return taken[uart] < counts[uart] ? arrived[uart][taken[uart]++] : -1; }

void board_write(int uart, uint8_t byte) { printf("%d %d ", uart, byte); }

void board_sleep(void) {
    int count, uart, byte;
    puts("");
    fflush(stdout);
    if (scanf("%lf %d", &now_s, &count) != 2) exit(0);
    for (uart = 0; uart < BOARD_UARTS; uart++) counts[uart] = taken[uart] = 0;
    while (count-- && scanf("%d %d", &uart, &byte) == 2) arrived[uart][counts[uart]++] = byte;
}
