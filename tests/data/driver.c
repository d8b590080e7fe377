/* Each line of input holds, for every signal, how many numbers it has and then those; none means NULL. */
#include <stdio.h>

#include "sadp.h"

static const sadp_real *next(sadp_real *values, int *count) {
  if (scanf("%d", count) != 1) return NULL;
  for (int i = 0; i < *count; i++) {
    double value = 0;
    if (scanf("%lf", &value) == 1) values[i] = (sadp_real)value;
  }
  return *count ? values : NULL;
}

int main(void) {
  sadp_state state; /* not static, so that a read of what was never written finds no zeros */
  sadp_init(&state);
  for (;;) {
    sadp_real y[8], reference[64], applied[8], disturbance[8], u[SADP_N_INPUTS];
    sadp_inputs inputs = {0};
    int count;
    inputs.y = next(y, &count);
    inputs.reference = next(reference, &count);
    inputs.preview = count / SADP_N_OUTPUTS - 1;
    inputs.applied = next(applied, &count);
    inputs.disturbance = next(disturbance, &count);
    if (feof(stdin)) return 0;
    printf("%u", sadp_step(&state, &inputs, u));
    for (int i = 0; i < SADP_N_INPUTS; i++) printf(" %.17g", (double)u[i]);
    printf("\n");
    fflush(stdout);
  }
}
