/* The exported controller on Arm's MPS2 AN386 board. It gets each measurement over the serial port and answers with
 * the action, its flags, the clock ticks that the step took and the most stack used so far. */
#include <string.h>

#include "sadp.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART_DATA REGISTER(0x40004000)
#define UART_STATE REGISTER(0x40004004)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_DIVIDER REGISTER(0x40004010)
#define TICK_CONTROL REGISTER(0xE000E010)
#define TICK_RELOAD REGISTER(0xE000E014)
#define TICK_VALUE REGISTER(0xE000E018)
#define COPROCESSORS REGISTER(0xE000ED88)
#define TICK_MASK 0xFFFFFFu
#define UNTOUCHED 0xA5

extern uint8_t data_start[], data_end[], data_image[], bss_end[], stack_top[];
static sadp_state state;

static void receive(void *message, size_t size) {
  for (uint8_t *byte = message; size--; *byte++ = (uint8_t)UART_DATA)
    while (!(UART_STATE & 2)) {}
}

static void send(const void *message, size_t size) {
  for (const uint8_t *byte = message; size--; UART_DATA = *byte++)
    while (UART_STATE & 1) {}
}

static uint32_t ticks_since(uint32_t start) { return (start - TICK_VALUE) & TICK_MASK; }

static uint32_t ticks_of_a_million_instructions(void) {
  uint32_t rounds = 500000, start = TICK_VALUE;
  __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(rounds) : : "cc");
  return ticks_since(start);
}

static uint32_t stack_used(void) {
  const uint8_t *lowest = bss_end;
  while (*lowest == UNTOUCHED) lowest++;
  return (uint32_t)(stack_top - lowest);
}

__attribute__((noinline)) static void serve(void) {
  const uint32_t calibration = ticks_of_a_million_instructions();
  send(&calibration, sizeof calibration);
  sadp_init(&state);
  for (;;) {
    struct { sadp_real y, reference; } question;
    struct { sadp_real u; uint32_t flags, ticks, stack; } answer;
    receive(&question, sizeof question);
    const uint32_t start = TICK_VALUE;
    answer.flags = sadp_step(&state, &(sadp_inputs){.y = &question.y, .reference = &question.reference}, &answer.u);
    answer.ticks = ticks_since(start);
    answer.stack = stack_used();
    send(&answer, sizeof answer);
  }
}

void reset(void) {
  COPROCESSORS |= 0xFu << 20; /* the floating-point unit */
  __asm__ volatile("dsb\n isb");
  memcpy(data_start, data_image, (size_t)(data_end - data_start));
  memset(data_end, 0, (size_t)(bss_end - data_end));
  memset(bss_end, UNTOUCHED, (size_t)(stack_top - bss_end) - 64); /* all but this function's own frame */
  UART_DIVIDER = 16, UART_CONTROL = 3;
  TICK_RELOAD = TICK_MASK, TICK_VALUE = 0, TICK_CONTROL = 5;
  serve();
}

__attribute__((section(".vectors"), used)) static const struct {
  uint8_t *stack;
  void (*start)(void);
} vectors = {stack_top, reset};
