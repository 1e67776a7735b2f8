/* The host's side of openlink, version 1, on serial lines.
 * docs/reference/devices/openlink.md in gyrostat-hil has the specification. */
#ifndef DEVICES_H
#define DEVICES_H

#include <stdint.h>

enum { ROLE_WHEEL = 8, ROLE_GYRO = 12, ROLE_TRACKER = 16 };

typedef struct {
    uint8_t uart, role, node; /* set these, and leave the rest at zero */
    int has_sample;           /* whether there has been a valid one */
    double t_s, reading[4];   /* the newest of those, dated on the board's clock */
    int armed;                /* a wheel says so, with the token that we armed it with */

    int greeted, asked_to_arm;
    double hello_s;
    uint32_t stamp_us;
    uint16_t offered_token, token, sequence;
} device;

/* Reads what has arrived, up to the next valid sample. Returns its device, or a null pointer. */
device *devices_receive(device devices[], int count);

/* Repeat this until it is armed. It then coasts if it gets no command for `timeout_s`. */
void wheel_arm(device *wheel, double timeout_s);
void wheel_set_torque(device *wheel, double torque_nm);
void wheel_idle(device *wheel);

#endif
