#include "devices.h"

#include "board.h"

enum { VERSION = 1, STATE_ARMED = 1 };
enum { IDLE = 0, TORQUE = 1, ARM = 3, HELLO = 4, INFO = 20 };
enum { SLIP_END = 0xC0, SLIP_ESC = 0xDB, SLIP_ESC_END = 0xDC, SLIP_ESC_ESC = 0xDD };
enum { SHORTEST_BODY = 12, LONGEST_BODY = 36 };

typedef union { uint32_t bits; float number; } word;
typedef struct { uint8_t body[LONGEST_BODY]; int size, escaped; } frame;

static uint32_t get(const uint8_t *at, int size) {
    uint32_t value = 0;
    while (size--) value = value << 8 | at[size];
    return value;
}

static void put(uint8_t *at, int size, uint32_t value) {
    for (int i = 0; i < size; i++) at[i] = (uint8_t)(value >> 8 * i);
}

static uint16_t crc16(const uint8_t *bytes, int count) {
    uint32_t crc = 0xFFFF;
    while (count--) {
        crc ^= (uint32_t)*bytes++ << 8;
        for (int i = 0; i < 8; i++) crc = crc & 0x8000 ? crc << 1 ^ 0x1021 : crc << 1;
    }
    return (uint16_t)crc;
}

/* Sending */

static void send(const device *to, uint8_t type, uint32_t head, uint32_t value) {
    uint8_t body[SHORTEST_BODY] = {type, to->node};
    put(body + 2, 4, head);
    put(body + 6, 4, value);
    put(body + 10, 2, crc16(body, 10));
    board_write(to->uart, SLIP_END);
    for (int i = 0; i < SHORTEST_BODY; i++) {
        if (body[i] == SLIP_END || body[i] == SLIP_ESC) {
            board_write(to->uart, SLIP_ESC);
            body[i] = body[i] == SLIP_END ? SLIP_ESC_END : SLIP_ESC_ESC;
        }
        board_write(to->uart, body[i]);
    }
    board_write(to->uart, SLIP_END);
}

static void command(device *wheel, uint8_t type, uint32_t value) {
    send(wheel, type, ++wheel->sequence | (uint32_t)wheel->token << 16, value);
}

void wheel_arm(device *wheel, double timeout_s) {
    wheel->asked_to_arm = 1;
    wheel->token = wheel->offered_token;
    command(wheel, ARM, (uint32_t)(1000 * timeout_s) | TORQUE << 16 | VERSION << 24);
}

void wheel_set_torque(device *wheel, double torque_nm) {
    command(wheel, TORQUE, (word){.number = (float)torque_nm}.bits);
}

void wheel_idle(device *wheel) { send(wheel, IDLE, 0, 0); }

/* Receiving */

/* Returns the size of a sound body that this byte completes, without its CRC, or else 0. */
static int take_byte(frame *in, uint8_t byte) {
    if (byte == SLIP_END) {
        const int size = in->size;
        in->size = in->escaped = 0;
        if (size < SHORTEST_BODY || size > LONGEST_BODY) return 0;
        return crc16(in->body, size - 2) == get(in->body + size - 2, 2) ? size - 2 : 0;
    }
    const int escaped = in->escaped;
    in->escaped = byte == SLIP_ESC;
    if (in->escaped) return 0;
    if (escaped) byte = byte == SLIP_ESC_END ? SLIP_END : SLIP_ESC;
    if (in->size < LONGEST_BODY) in->body[in->size] = byte;
    if (in->size <= LONGEST_BODY) in->size++;
    return 0;
}

/* Returns whether it is a valid sample. */
static int take_sample(device *from, const uint8_t *body, int size) {
    const double now_s = board_time_s();
    const int count = from->role == ROLE_WHEEL ? 1 : from->role == ROLE_GYRO ? 3 : 4;
    if (size < 6 + 4 * count + 4 * (from->role == ROLE_WHEEL)) return 0;
    if (!from->greeted) { /* only now, as a byte that comes early can hold it in its bootloader */
        if (now_s >= from->hello_s) {
            send(from, HELLO, VERSION, 0);
            from->hello_s = now_s + 0.1;
        }
        return 0;
    }
    if (from->role == ROLE_WHEEL) {
        from->offered_token = (uint16_t)get(body + 12, 2);
        from->armed =
            from->asked_to_arm && body[10] == STATE_ARMED && from->offered_token == from->token;
    }
    for (int i = 0; i < count; i++) { /* NaN means that there is no reading */
        if ((get(body + 6 + 4 * i, 4) & 0x7F800000) == 0x7F800000) return 0;
    }
    for (int i = 0; i < count; i++) from->reading[i] = (word){get(body + 6 + 4 * i, 4)}.number;

    /* Its stamps give the spacing, and the sample that was least late ties them to our clock.
     * They wrap at 24 bits, and may run 1% slow. */
    const uint32_t stamp_us = get(body + 3, 3);
    const double latest_s = from->t_s + 1.01e-6 * ((stamp_us - from->stamp_us) & 0xFFFFFF);
    from->t_s = from->has_sample && latest_s < now_s && now_s - from->t_s < 16 ? latest_s : now_s;
    from->stamp_us = stamp_us;
    from->has_sample = 1;
    return 1;
}

device *devices_receive(device devices[], int count) {
    static frame frames[BOARD_UARTS];
    for (int uart = 0; uart < BOARD_UARTS; uart++) {
        const uint8_t *body = frames[uart].body;
        for (int byte; (byte = board_read(uart)) >= 0;) {
            const int size = take_byte(&frames[uart], (uint8_t)byte);
            for (device *each = devices; size && each < devices + count; each++) {
                if (each->uart != uart || each->node != body[1]) continue;
                if (body[0] == INFO && body[3] == each->role) each->greeted = body[2] == VERSION;
                if (body[0] == each->role && take_sample(each, body, size)) return each;
            }
        }
    }
    return 0;
}
