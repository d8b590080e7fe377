/* $mark from the controller's traced step. The next export replaces this file. */
#include "$prefix.h"

#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "NAN marks a missing value and INFINITY a missing bound: compile this file without -ffast-math"
#endif

static const ${prefix}_learnt exported = {
$initial
};

$tables

static void advance(${prefix}_learnt *restrict learnt, ${prefix}_workspace *restrict work, const $real *restrict y,
                    const $real *restrict reference, const $real *restrict applied, uint32_t *restrict flags) {
  (void)work;
$body
}

void ${prefix}_init(${prefix}_state *state) { state->learnt = exported; }

unsigned ${prefix}_step(${prefix}_state *state, const ${prefix}_inputs *inputs, ${prefix}_real *u) {
  $real y[$outputs], reference[$outputs], applied[$inputs];
  uint32_t flags;
  for (int i = 0; i < $outputs; i++) {
    y[i] = inputs->y ? inputs->y[i] : ($real)NAN;
    reference[i] = inputs->reference ? inputs->reference[i] : 0;
  }
  for (int i = 0; i < $inputs; i++) applied[i] = inputs->applied ? inputs->applied[i] : state->learnt.action[i];
  advance(&state->learnt, &state->workspace, y, reference, applied, &flags);
  for (int i = 0; i < $inputs; i++) u[i] = state->learnt.action[i];
  return flags;
}
