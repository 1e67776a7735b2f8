/* All that the firmware needs of its board. */
#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

#define BOARD_UARTS 3

/* The time since reset. Call it at least once a minute. */
double board_time_s(void);

/* The next byte that has arrived, or -1. */
int board_read(int uart);
void board_write(int uart, uint8_t byte);

/* Returns at the next interrupt, which is within 5 ms. */
void board_sleep(void);

#endif
