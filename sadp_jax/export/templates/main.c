/* An example to edit: it reads measurements from standard input, and prints each action and its flags.
 *
 *     cc -O2 main.c $prefix.c -lm -o example
 */
#include <stdio.h>

#include "$prefix.h"

static ${prefix}_state state;

int main(void) {
  ${prefix}_real y[${PREFIX}_N_OUTPUTS], reference[${PREFIX}_N_OUTPUTS] = {0}, u[${PREFIX}_N_INPUTS];
  ${prefix}_init(&state);
  for (;;) { /* once in each sampling period */
    for (int i = 0; i < ${PREFIX}_N_OUTPUTS; i++) { /* read the sensors here */
      double reading;
      if (scanf("%lf", &reading) != 1) return 0;
      y[i] = (${prefix}_real)reading;
    }
    ${prefix}_inputs inputs = {y, reference, NULL, NULL, 0};
    unsigned flags = ${prefix}_step(&state, &inputs, u);
    for (int i = 0; i < ${PREFIX}_N_INPUTS; i++) printf("%.17g ", (double)u[i]); /* drive the actuators here */
    printf("%u\n", flags);
    fflush(stdout);
  }
}
