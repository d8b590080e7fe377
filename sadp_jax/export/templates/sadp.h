/* $mark. The next export replaces this file. */
#ifndef ${PREFIX}_H
#define ${PREFIX}_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ${PREFIX}_N_OUTPUTS $outputs
#define ${PREFIX}_N_INPUTS $inputs
#define ${PREFIX}_N_DISTURBANCES $disturbances
#define ${PREFIX}_PREVIEW $preview
#define ${PREFIX}_RAM_BYTES $ram_bytes /* the size of ${prefix}_state, less any padding */
#define ${PREFIX}_FINGERPRINT $fingerprint /* of the code and the settings, but not of what has been learnt */

/* The bits of what ${prefix}_step returns. */
$flags

typedef $real ${prefix}_real;

/* NULL means not given. */
typedef struct {
  const ${prefix}_real *y;           /* [N_OUTPUTS] The measurement. NAN marks an entry as missing, and NULL all. */
  const ${prefix}_real *reference;   /* [1 + preview][N_OUTPUTS] What to reach, from now on; the origin if NULL. */
  const ${prefix}_real *applied;     /* [N_INPUTS] What the actuator really did; the last action if NULL. */
  const ${prefix}_real *disturbance; /* [N_DISTURBANCES] Measured now. NAN marks one as missing, and NULL all. */
  int preview; /* The reference's rows after the first. The last one holds, and no more than PREVIEW are read. */
} ${prefix}_inputs;

/* All that lasts from step to step. It holds no pointer, so it can be copied and stored as it is. */
typedef struct {
  uint32_t fingerprint;
$learnt
} ${prefix}_learnt;

/* Room for the arrays of one step, which keeps them off the stack. */
typedef struct {
$workspace
} ${prefix}_workspace;

typedef struct {
  ${prefix}_learnt learnt;
  ${prefix}_workspace workspace;
} ${prefix}_state;

/* Start from the agent as it was exported. */
void ${prefix}_init(${prefix}_state *state);

/* Go on from a stored copy of state->learnt. If that is from another export, or erased, it returns false and changes
 * nothing. */
bool ${prefix}_restore(${prefix}_state *state, const ${prefix}_learnt *stored);

/* Learn from one measurement, and write the action to u[N_INPUTS]. If the result is ${PREFIX}_REFUSED, then an input was
 * infinite, the reference was NAN or there is no finite action: nothing has changed, and u is the last action. */
unsigned ${prefix}_step(${prefix}_state *state, const ${prefix}_inputs *inputs, ${prefix}_real *u);

#ifdef __cplusplus
}
#endif

#endif
