/* $mark from the controller's traced step. The next export replaces this file. */
#ifdef __cplusplus
#error "This file is C99: compile it with a C compiler, and include only $prefix.h from C++"
#else

#include "$prefix.h"

#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "NAN marks a missing value and INFINITY a missing bound: compile this file without -ffast-math"
#endif

static const ${prefix}_learnt exported = {
  .fingerprint = ${PREFIX}_FINGERPRINT,
$initial
};

$tables

static void advance(${prefix}_learnt *restrict learnt, ${prefix}_workspace *restrict work, const $real *restrict y,
                    const $real *restrict reference, const $real *restrict applied,
                    const $real *restrict disturbance, uint32_t *restrict flags) {
  (void)work, (void)disturbance;
$body
}

void ${prefix}_init(${prefix}_state *state) { state->learnt = exported; }

bool ${prefix}_restore(${prefix}_state *state, const ${prefix}_learnt *stored) {
  if (stored->fingerprint != ${PREFIX}_FINGERPRINT) return false;
  state->learnt = *stored;
  return true;
}

unsigned ${prefix}_step(${prefix}_state *state, const ${prefix}_inputs *inputs, ${prefix}_real *u) {
  $real y[$outputs], reference[($preview + 1) * $outputs], applied[$inputs], disturbance[$disturbances + 1] = {0};
  uint32_t flags;
  for (int i = 0; i < $outputs; i++) y[i] = inputs->y ? inputs->y[i] : ($real)NAN;
  for (int row = 0; row < $preview + 1; row++) {
    const int given = row < inputs->preview ? row : inputs->preview > 0 ? inputs->preview : 0;
    for (int i = 0; i < $outputs; i++)
      reference[row * $outputs + i] = inputs->reference ? inputs->reference[given * $outputs + i] : 0;
  }
  for (int i = 0; i < $inputs; i++) applied[i] = inputs->applied ? inputs->applied[i] : state->learnt.action[i];
  for (int i = 0; i < $disturbances; i++) disturbance[i] = inputs->disturbance ? inputs->disturbance[i] : ($real)NAN;
  advance(&state->learnt, &state->workspace, y, reference, applied, disturbance, &flags);
  for (int i = 0; i < $inputs; i++) u[i] = state->learnt.action[i];
  return flags;
}

#endif
