/* $mark: the Kalman filter $kind, with its model's values built in.
 *
 * It is C99, allocates nothing, keeps no state of its own, and needs only libm. A step has
 * $workspace bytes of arrays on the stack, beside what the compiler puts there.
 *
 * Layout
$layout
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#define ${NAME}_STATES $states
#define ${NAME}_FREEDOM $freedom
#define ${NAME}_OBSERVATIONS $observations
#define ${NAME}_INPUTS $inputs
$places
#ifdef __cplusplus
extern "C" {
#endif

typedef $real ${name}_real;

typedef struct {
  ${name}_real mean[${NAME}_STATES];
  ${name}_real root[${NAME}_FREEDOM * ${NAME}_FREEDOM]; /* The covariance's Cholesky factor. */
} ${name}_state;

typedef struct {
  ${name}_real mean[${NAME}_STATES];
  ${name}_real deviation[${NAME}_FREEDOM];
  ${name}_real log_likelihood; /* Of this time step, given the earlier ones. */
  ${name}_real nis;            /* The squared Mahalanobis distance of y from its prediction. */
} ${name}_estimate;

/* The prior: the state one step before the first observation. Write to it to start elsewhere. */
void ${name}_init(${name}_state *state);

/* One time step: predict from t - 1 to t with the inputs at t, then update with y. Returns 0.
 * If the estimate is not finite, returns 1 and leaves the state as it was. */
int ${name}_step(${name}_state *state, const ${name}_real *y, const ${name}_real *inputs,
                ${name}_estimate *estimate);

#ifdef __cplusplus
}
#endif

#endif
