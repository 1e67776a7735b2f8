/* A board with wheels on nodes 1 and 2, and a gyro and an attitude sensor on node 1. Wheel 2 takes
 * only speeds. Usage: board can|serial [FD]. With FD, its serial line is that open pty.
 *
 * Lines in:  b NOW HEX | c NOW ID HEX | r NOW | p NOW | w TIME NODE SPEED FAULT
 *            g TIME X Y Z | a TIME X Y Z W | . 0
 * Lines out: s HEX | c ID HEX | d NODE MODE VALUE | .
 */
#define _POSIX_C_SOURCE 200809L
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "openlink.h"

static openlink host;
static openlink_device wheels[2], gyro, attitude, spare;
static int pty = -1;

static void print_hex(const uint8_t *bytes, size_t count) {
    while (count--) printf("%02x", *bytes++);
    puts("");
}

static void write_bytes(void *user, const uint8_t *bytes, size_t count) {
    assert(user == &pty);
    if (pty >= 0) {
        assert(write(pty, bytes, count) == (ssize_t)count);
    } else {
        printf("s ");
        print_hex(bytes, count);
    }
}

static void send_can(void *user, uint16_t id, const uint8_t *data) {
    assert(user == &pty);
    printf("c %u ", id);
    print_hex(data, 8);
}

static void drive(void *user, uint8_t node, uint8_t mode, float value) {
    assert(user == &pty);
    printf("d %u %u %.17g\n", node, mode, value);
}

static char *word(void) { return strtok(NULL, " \n"); }

static uint32_t whole(void) { return (uint32_t)strtoull(word(), NULL, 10); }

static float real(void) { return (float)strtod(word(), NULL); }

/* On the heap and no longer than it must be, so that the sanitizer sees any read past its end. */
static uint8_t *unhex(size_t *count) {
    const char *text = word();
    *count = text ? strlen(text) / 2 : 0;
    uint8_t *bytes = (uint8_t *)malloc(*count);
    for (size_t i = 0; i < *count; i++) {
        const char pair[3] = {text[2 * i], text[2 * i + 1], 0};
        bytes[i] = (uint8_t)strtoul(pair, NULL, 16);
    }
    return bytes;
}

static void obey(char verb, uint32_t now_us) {
    float values[4];
    uint8_t byte;
    if (verb == 'b' || verb == 'c') {
        size_t count;
        const uint32_t id = verb == 'c' ? whole() : 0;
        uint8_t *bytes = unhex(&count);
        if (verb == 'c') openlink_receive_can(&host, id, bytes, count, now_us);
        for (size_t i = 0; verb == 'b' && i < count; i++) {
            openlink_receive_byte(&host, bytes[i], now_us);
        }
        free(bytes);
    } else if (verb == 'r') {
        while (read(pty, &byte, 1) == 1) openlink_receive_byte(&host, byte, now_us);
    } else if (verb == 'p') {
        openlink_poll(&host, now_us);
    } else if (verb == 'w') {
        openlink_device *wheel = &wheels[whole() - 1];
        const float speed_rad_s = real();
        openlink_send_wheel(wheel, now_us, speed_rad_s, (uint8_t)whole());
    } else if (verb == 'g') {
        for (int i = 0; i < 3; i++) values[i] = real();
        openlink_send_gyro(&gyro, now_us, values);
    } else if (verb == 'a') {
        for (int i = 0; i < 4; i++) values[i] = real();
        openlink_send_attitude(&attitude, now_us, values);
    } else {
        puts(".");
        fflush(stdout);
    }
}

int main(int argc, char **argv) {
    static char line[1 << 16];
    if (argc > 2) pty = atoi(argv[2]);
    if (strcmp(argv[1], "can") == 0) {
        openlink_init_can(&host, send_can, &pty, 0x00C0FFEE, 1);
    } else {
        openlink_init_serial(&host, write_bytes, &pty, 0x00C0FFEE, 1);
    }
    assert(openlink_add_wheel(&host, &wheels[0], 1, OPENLINK_TORQUE + OPENLINK_SPEED, drive));
    assert(openlink_add_wheel(&host, &wheels[1], 2, OPENLINK_SPEED, drive));
    assert(openlink_add_gyro(&host, &gyro, 1));
    assert(openlink_add_attitude(&host, &attitude, 1));

    assert(!openlink_add_gyro(&host, &spare, 16));
    assert(!openlink_add_gyro(&host, &spare, 1));
    assert(!openlink_add_gyro(&host, &gyro, 3));
    assert(!openlink_add_wheel(&host, &spare, 3, 4, drive));
    assert(!openlink_add_wheel(&host, &spare, 3, OPENLINK_TORQUE, NULL));

    while (fgets(line, sizeof line, stdin)) {
        const char verb = *strtok(line, " ");
        obey(verb, whole());
    }
    return 0;
}
