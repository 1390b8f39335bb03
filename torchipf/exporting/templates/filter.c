/* $mark. $name.h says how to use it. */
#include "$name.h"
#include "${name}_algebra.h"
$tables
static void advance(const ${name}_state *state, const T *y, const T *inputs, ${name}_state *next,
                    ${name}_estimate *estimate) {
  T *const deviation = estimate->deviation;
$body
  (void)state, (void)inputs;
}

void ${name}_init(${name}_state *state) {
  static const T mean[${NAME}_STATES] = {
    $mean};
  static const T root[${NAME}_FREEDOM * ${NAME}_FREEDOM] = {
    $root};
  copy(state->mean, mean, ${NAME}_STATES);
  copy(state->root, root, ${NAME}_FREEDOM * ${NAME}_FREEDOM);
}

int ${name}_step(${name}_state *state, const T *y, const T *inputs, ${name}_estimate *estimate) {
  ${name}_state next;
  int finite = 1;
  advance(state, y, inputs, &next, estimate);
  copy(estimate->mean, next.mean, ${NAME}_STATES);
  EACH(i, ${NAME}_STATES) finite = finite && isfinite(estimate->mean[i]);
  EACH(i, ${NAME}_FREEDOM) finite = finite && isfinite(estimate->deviation[i]);
  if (finite) *state = next;
  return !finite;
}
