/* A program around the code in adcs.c. It connects to the harness by TCP, reads the config, and
 * answers each line of inputs with a line of outputs until the harness hangs up. */
#define _POSIX_C_SOURCE 200809L

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "adcs.h"
#include "json.h"

static adcs_config config;
static adcs_state state;

/* What is printed goes into the run's log, and into the message if the run stops here. */
static void fail(const char *problem) {
    fprintf(stderr, "%s\n", problem);
    exit(1);
}

static void start(const char *given) {
    const char *options = json_member(given, "options");
    config.kp = json_number(options, "kp");
    config.kd = json_number(options, "kd");
    config.ki = json_number(options, "ki");
    config.slew_rate_deg_s = json_number(options, "slew_rate_deg_s");
    config.fix_gain = json_number(options, "fix_gain");
    config.bias_gain = json_number(options, "bias_gain");
    config.period_s = json_number(given, "period_s");

    const char *item = json_first(json_member(given, "inertia_kg_m2"));
    for (int i = 0; i < 3 && item; i++, item = json_next(item)) {
        json_list(item, "inertia_kg_m2", config.inertia_kg_m2[i], 3);
    }
    for (item = json_first(json_member(given, "wheels")); item; item = json_next(item)) {
        if (config.wheel_count == ADCS_MAX_WHEELS) fail("there are too many wheels for adcs.h");
        adcs_wheel *wheel = &config.wheels[config.wheel_count++];
        json_numbers(item, "axis", wheel->axis, 3);
        wheel->inertia_kg_m2 = json_number(item, "inertia_kg_m2");
        wheel->max_torque_nm = json_number(item, "max_torque_nm");
    }
    json_numbers(json_member(given, "gyro"), "mounting_xyzw", config.gyro_mounting_xyzw, 4);
    item = json_first(json_member(given, "trackers"));
    for (int i = 0; item; i++, item = json_next(item)) {
        if (i == ADCS_MAX_TRACKERS) fail("there are too many trackers for adcs.h");
        json_numbers(item, "mounting_xyzw", config.tracker_mounting_xyzw[i], 4);
    }
    const char *problem = adcs_start(&state, &config);
    if (problem) fail(problem);
}

static void take_samples(const char *inputs) {
    double reading[4];
    const char *sample = json_first(json_member(inputs, "gyro"));
    for (; sample; sample = json_next(sample)) {
        if (!json_flag(sample, "valid")) continue;
        json_numbers(sample, "rate_rad_s", reading, 3);
        adcs_take_gyro(&state, json_number(sample, "t_s"), reading);
    }
    const char *samples = json_first(json_member(inputs, "trackers"));
    for (int tracker = 0; samples; tracker++, samples = json_next(samples)) {
        for (sample = json_first(samples); sample; sample = json_next(sample)) {
            if (!json_flag(sample, "valid")) continue;
            json_numbers(sample, "attitude_xyzw", reading, 4);
            adcs_take_fix(&state, tracker, json_number(sample, "t_s"), reading);
        }
    }
}

/* Seventeen digits give the harness exactly the double that was computed. */
static void print_list(FILE *out, const char *name, const double numbers[], int count) {
    fprintf(out, ", \"%s\": [", name);
    for (int i = 0; i < count; i++) fprintf(out, "%s%.17g", i ? ", " : "", numbers[i]);
    fputc(']', out);
}

static void step(const char *inputs, FILE *out) {
    double goal[4], estimate[4], speeds[ADCS_MAX_WHEELS], torques[ADCS_MAX_WHEELS];
    const double t_s = json_number(inputs, "t_s");
    json_numbers(inputs, "goal_xyzw", goal, 4);
    json_numbers(inputs, "wheel_speed_rad_s", speeds, config.wheel_count);
    take_samples(inputs);
    adcs_control(&state, t_s, goal, speeds, torques);

    fprintf(out, "{\"tick\": %.0f", json_number(inputs, "tick"));
    print_list(out, "wheel_torque_nm", torques, config.wheel_count);
    if (adcs_estimate(&state, t_s, estimate)) print_list(out, "estimate_xyzw", estimate, 4);
    fprintf(out, ", \"telemetry\": {\"bias_x_rad_s\": %.17g", state.bias_rad_s.x);
    fprintf(out, ", \"bias_y_rad_s\": %.17g", state.bias_rad_s.y);
    fprintf(out, ", \"bias_z_rad_s\": %.17g}}\n", state.bias_rad_s.z);
}

static int connect_to(const char *address) {
    char host[64], port[8];
    const int on = 1;
    struct addrinfo wanted = {.ai_socktype = SOCK_STREAM}, *found = NULL;
    if (sscanf(address, "%63[^:]:%7s", host, port) != 2) fail("HIL_ADDRESS must be host:port");
    if (getaddrinfo(host, port, &wanted, &found)) fail("cannot look up HIL_ADDRESS");
    const int fd = socket(found->ai_family, SOCK_STREAM, 0);
    if (fd < 0 || connect(fd, found->ai_addr, found->ai_addrlen)) fail("cannot reach HIL_ADDRESS");
    freeaddrinfo(found);
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on); /* or an answer may wait 40 ms */
    return fd;
}

int main(void) {
    const char *address = getenv("HIL_ADDRESS"), *token = getenv("HIL_TOKEN");
    if (!address || !token) fail("HIL_ADDRESS or HIL_TOKEN is not set; start this with hil run");
    const int fd = connect_to(address);
    FILE *in = fdopen(fd, "r"), *out = fdopen(dup(fd), "w");
    if (!in || !out) fail("cannot open the connection as a stream");

    char *line = NULL;
    size_t size = 0;
    fprintf(out, "{\"token\": \"%s\", \"interface\": 1}\n", token);
    if (fflush(out) || getline(&line, &size, in) < 0) fail("the harness sent no config");
    start(line);
    while (getline(&line, &size, in) > 0) {
        step(line, out);
        if (fflush(out)) fail("cannot send the outputs");
    }
    free(line);
    return 0;
}
