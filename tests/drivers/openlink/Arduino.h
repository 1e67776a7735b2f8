// As much of the Arduino API as the example uses.
#include <math.h>
#include <stddef.h>
#include <stdint.h>

enum { LOW, HIGH, OUTPUT, INPUT_PULLUP, RISING };
#define constrain(value, low, high) ((value) < (low) ? (low) : (value) > (high) ? (high) : (value))
#define digitalPinToInterrupt(pin) (pin)

unsigned long micros();
void delayMicroseconds(unsigned duration_us);
int digitalRead(uint8_t pin);
void digitalWrite(uint8_t pin, uint8_t level);
void analogWrite(uint8_t pin, int duty);
void attachInterrupt(uint8_t number, void (*handler)(), int edge);
inline void pinMode(uint8_t, uint8_t) {}
inline void noInterrupts() {}
inline void interrupts() {}

struct SerialPort {
    void begin(unsigned long baud);
    int available();
    int availableForWrite();
    int read();
    size_t write(const uint8_t *bytes, size_t count);
};
extern SerialPort Serial;
