/* The device side of openlink, version 1. See docs/reference/devices/openlink.md in gyrostat-hil.
 *
 * C99 or C++, with no allocation and no platform headers. `float` must be IEEE 754 single.
 * Nothing here is re-entrant: call it all from one loop, and never from an interrupt.
 * Times are microseconds that may wrap at 2^32, as micros() does. `now_us` must not go back.
 */
#ifndef OPENLINK_H
#define OPENLINK_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define OPENLINK_VERSION 1
#define OPENLINK_LONGEST_BODY 36

enum { OPENLINK_COAST = 0, OPENLINK_TORQUE = 1, OPENLINK_SPEED = 2 };

/* Send these bytes, or this data frame of eight bytes with an 11-bit id. Drop them if they cannot
 * go soon: while a callback waits, no timeout is checked. */
typedef void (*openlink_write_fn)(void *user, const uint8_t *bytes, size_t count);
typedef void (*openlink_can_fn)(void *user, uint16_t id, const uint8_t *data);

/* Do this until the next call. OPENLINK_COAST: switch the motor off, and do not brake it.
 * OPENLINK_TORQUE: `value` is in N m. OPENLINK_SPEED: it is in rad/s.
 * It is finite, but keeping within the motor's limits is up to you. */
typedef void (*openlink_drive_fn)(void *user, uint8_t node, uint8_t mode, float value);

/* The members of both structures are private. Both must last as long as the program does. */
typedef struct openlink_device {
    struct openlink *link;
    struct openlink_device *next;
    openlink_drive_fn drive;
    uint32_t fed_us, timeout_us;
    float speed_rad_s;
    uint16_t token, sequence;
    uint8_t role, node, modes, mode, state, fault, has_speed, samples;
} openlink_device;

typedef struct openlink {
    openlink_write_fn write;
    openlink_can_fn send_can;
    void *user;
    openlink_device *devices;
    uint32_t board_id;
    uint8_t firmware, count, escaped, spoilt;
    uint8_t body[OPENLINK_LONGEST_BODY];
} openlink;

/* Call one of these first. `user` goes to each callback. `board_id` and `firmware` are any numbers
 * of your own, which `hil check` shows. */
void openlink_init_serial(openlink *link, openlink_write_fn write, void *user, uint32_t board_id,
                          uint8_t firmware);
void openlink_init_can(openlink *link, openlink_can_fn send_can, void *user, uint32_t board_id,
                       uint8_t firmware);

/* Each returns 1, or 0 if `node` is over 15, the link has this device or another of its role on
 * that node, or a wheel has no mode or no `drive`. Send nothing for a device that was refused.
 * `modes` is OPENLINK_TORQUE, OPENLINK_SPEED or their sum. A wheel is told to coast at once. */
int openlink_add_wheel(openlink *link, openlink_device *wheel, uint8_t node, uint8_t modes,
                       openlink_drive_fn drive);
int openlink_add_gyro(openlink *link, openlink_device *gyro, uint8_t node);
int openlink_add_attitude(openlink *link, openlink_device *sensor, uint8_t node);

/* Hand over all that arrives. On CAN, leave out remote and FD frames, and 29-bit ids. */
void openlink_receive_byte(openlink *link, uint8_t byte, uint32_t now_us);
void openlink_receive_can(openlink *link, uint32_t id, const uint8_t *data, size_t count,
                          uint32_t now_us);

/* Coasts each wheel whose commands have stopped. Call it on every pass of the loop. */
void openlink_poll(openlink *link, uint32_t now_us);

/* Call these at a steady rate, armed or not, with the time of the measurement. Give NAN where
 * there is no reading. A `fault` of your own, from 1 to 255, coasts the wheel and bars arming. */
void openlink_send_wheel(openlink_device *wheel, uint32_t time_us, float speed_rad_s,
                         uint8_t fault);
void openlink_send_gyro(openlink_device *gyro, uint32_t time_us, const float rate_rad_s[3]);
void openlink_send_attitude(openlink_device *sensor, uint32_t time_us, const float xyzw[4]);

#ifdef __cplusplus
}
#endif

#endif
