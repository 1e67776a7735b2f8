/* The controller of pd.py as a library. From the tick `at`, the option `fail` makes it fail. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "hil_software.h"

enum { SEGFAULT = 1, LOOP, FLOOD, STATUS, NOT_FINITE, WRONG_TICK, NO_TORQUE, CHATTY, START };

static double total, config_digest, kp, axes[HIL_MAX_WHEELS][3], inertia[3];
static int wheels, trackers, cones, fail, at;

static void add(double number) { total = 0.99 * total + number; }

static void add_all(const double *numbers, int64_t count)
{
    for (int64_t i = 0; i < count; i++) add(numbers[i]);
}

static void add_config(const hil_config *c)
{
    add(c->period_s), add(c->seed), add_all(c->inertia_kg_m2[0], 3);
    add_all(c->inertia_kg_m2[1], 3), add_all(c->inertia_kg_m2[2], 3), add(c->max_rate_rad_s);
    for (const hil_wheel *w = c->wheels; w < c->wheels + wheels; w++) {
        add(strlen(w->name)), add_all(w->axis, 3), add(w->inertia_kg_m2);
        add(w->max_torque_nm), add(w->max_speed_rad_s);
    }
    add(strlen(c->gyro.name)), add_all(c->gyro.mounting_xyzw, 4), add(c->gyro.rate_hz);
    add(c->gyro.angle_walk_rad_rt_s), add(c->gyro.turn_on_bias_rad_s);
    for (const hil_tracker *t = c->trackers; t < c->trackers + trackers; t++) {
        add(strlen(t->name)), add_all(t->mounting_xyzw, 4), add(t->rate_hz), add(t->latency_s);
        add_all(t->noise_rad, 3);
    }
    for (const hil_cone *k = c->cones; k < c->cones + cones; k++) {
        add(strlen(k->name)), add(k->keep_in), add(k->soft), add_all(k->boresight, 3);
        add_all(k->direction, 3), add(k->half_angle_rad), add(k->margin_rad);
    }
    for (const hil_option *o = c->options; o < c->options + c->options_count; o++) {
        printf("option %s '%s' %d\n", o->name, o->text, (int)o->numbers_count);
        if (*o->text) add(strlen(o->text));
        add_all(o->numbers, o->numbers_count);
    }
}

static void add_inputs(const hil_inputs *in)
{
    add(in->tick), add(in->t_s), add(in->step), add_all(in->goal_xyzw, 4);
    add_all(in->wheel_speed_rad_s, wheels), add_all(in->wheel_t_s, wheels);
    for (int n = 0; n < wheels; n++) add(in->wheel_valid[n]);
    for (int n = 0; n < wheels; n++) add(in->wheel_armed[n]);
    for (int n = 0; n < in->gyro_count; n++) {
        add(in->gyro[n].t_s), add(in->gyro[n].valid), add_all(in->gyro[n].rate_rad_s, 3);
    }
    for (int t = 0; t < trackers; t++) {
        for (int n = 0; n < in->trackers[t].samples_count; n++) {
            const hil_tracker_sample *s = &in->trackers[t].samples[n];
            add(s->t_s), add(s->valid), add_all(s->attitude_xyzw, 4);
        }
    }
    for (int n = 0; n < cones; n++) add_all(in->cone_directions[n], 3);
    add_all(in->estimate_xyzw, 4), add_all(in->rate_rad_s, 3), add_all(in->reference_xyzw, 4);
    add_all(in->reference_rate_rad_s, 3), add_all(in->reference_accel_rad_s2, 3);
}

#ifndef INTERFACE
#define INTERFACE HIL_INTERFACE
#endif

int hil_interface(void) { return INTERFACE; }

int hil_start(const hil_config *config)
{
    wheels = config->wheels_count, trackers = config->trackers_count, cones = config->cones_count;
    kp = hil_option_number(config, "kp", 1);
    fail = hil_option_number(config, "fail", 0), at = hil_option_number(config, "at", 0);
    for (int i = 0; i < 3; i++) {
        inertia[i] = config->inertia_kg_m2[i][i];
        for (int n = 0; n < wheels; n++) axes[n][i] = config->wheels[n].axis[i];
    }
    add_config(config);
    config_digest = total;
    return fail == START ? 7 : 0;
}

static int misbehave(hil_outputs *out)
{
    if (fail == SEGFAULT) printf("about to fall over\n"), *(volatile int *)0 = 1;
    for (volatile int go = fail == LOOP; go;) {}
    while (fail == FLOOD) printf("%1000d\n", 0);
    for (int n = 0; fail == CHATTY && n < 70; n++) hil_publish(out, "n", n);
    if (fail == NOT_FINITE) out->wheel_torque_nm[1] = NAN;
    out->tick += fail == WRONG_TICK;
    out->has_wheel_torque_nm = fail != NO_TORQUE;
    return fail == STATUS ? 5 : 0;
}

int hil_step(const hil_inputs *in, hil_outputs *out)
{
    const double *q = in->estimate_xyzw, *r = in->goal_xyzw;
    for (int i = 0; i < 3; i++) {
        int j = (i + 1) % 3, k = (i + 2) % 3;
        double error = r[3] * q[i] - q[3] * r[i] - (r[j] * q[k] - r[k] * q[j]);
        error = error > 0.08 ? 0.08 : error < -0.08 ? -0.08 : error;
        double torque = inertia[i] * (2 * kp * error + 2 * in->rate_rad_s[i]);
        for (int n = 0; n < wheels; n++) out->wheel_torque_nm[n] += 0.75 * axes[n][i] * torque;
    }
    out->has_wheel_torque_nm = out->has_estimate_xyzw = 1;
    memcpy(out->estimate_xyzw, q, sizeof out->estimate_xyzw);
    total = 0;
    add_inputs(in);
    hil_publish(out, "inputs", total);
    hil_publish(out, "config", config_digest);
    return in->tick >= at ? misbehave(out) : 0;
}

void hil_stop(void) { printf("stopped\n"); }
