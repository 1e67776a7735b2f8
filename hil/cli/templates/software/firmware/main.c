/* Firmware around the code in adcs.c. It waits for every device, arms the wheels and flies.
 * If a device goes quiet or a wheel drops out, it idles all the wheels until the next reset. */
#include "adcs.h"
#include "board.h"
#include "devices.h"
#include "settings.h"

enum { GYRO = WHEELS, TRACKER, DEVICES }; /* places in the list below */

static device devices[DEVICES] = {
    {.uart = 0, .role = ROLE_WHEEL, .node = 1},
    {.uart = 0, .role = ROLE_WHEEL, .node = 2},
    {.uart = 0, .role = ROLE_WHEEL, .node = 3},
    {.uart = 1, .role = ROLE_GYRO, .node = 1},
    {.uart = 2, .role = ROLE_TRACKER, .node = 1},
};
static adcs_state state;

/* Takes in samples until the next period begins, and returns the time. */
static double next_period(void) {
    static double due_s;
    double now_s;
    do {
        board_sleep();
        for (const device *from; (from = devices_receive(devices, DEVICES));) {
            if (from->role == ROLE_GYRO) adcs_take_gyro(&state, from->t_s, from->reading);
            if (from->role == ROLE_TRACKER) {
                adcs_take_fix(&state, 0, from->t_s - TRACKER_LATENCY_S, from->reading);
            }
        }
    } while ((now_s = board_time_s()) < due_s);
    while (due_s <= now_s) due_s += CONFIG.period_s; /* a missed period is skipped */
    return now_s;
}

static int all_heard(double now_s) {
    for (int i = 0; i < DEVICES; i++) {
        const double limit_s = i == TRACKER ? TRACKER_QUIET_S : QUIET_S;
        if (!devices[i].has_sample || now_s - devices[i].t_s > limit_s) return 0;
    }
    return 1;
}

static int all_armed(void) {
    for (int i = 0; i < WHEELS; i++) {
        if (!devices[i].armed) return 0;
    }
    return 1;
}

static void arm(void) {
    while (all_heard(next_period()) && !all_armed()) {
        for (int i = 0; i < WHEELS; i++) {
            if (devices[i].armed) wheel_set_torque(&devices[i], 0); /* which feeds its timeout */
            else wheel_arm(&devices[i], QUIET_S);
        }
    }
}

static void fly(void) {
    for (double now_s = board_time_s(); all_heard(now_s) && all_armed(); now_s = next_period()) {
        double speed_rad_s[WHEELS], torque_nm[WHEELS];
        for (int i = 0; i < WHEELS; i++) speed_rad_s[i] = devices[i].reading[0];
        adcs_control(&state, now_s, GOAL_XYZW, speed_rad_s, torque_nm);
        for (int i = 0; i < WHEELS; i++) wheel_set_torque(&devices[i], torque_nm[i]);
    }
}

int main(void) {
    if (adcs_start(&state, &CONFIG)) return 1;
    while (!all_heard(next_period())) continue;
    arm();
    fly();
    for (;;) { /* again and again, in case one is lost */
        for (int i = 0; i < WHEELS; i++) wheel_idle(&devices[i]);
        next_period();
    }
}
