/* $mark. Build it with: cc -O2 main.c $name.c -o $name -lm
 *
 * Reads one time step a line: y and then the inputs, separated by commas, with nan for a gap.
 * Prints the means and then the deviations in the same way. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "$name.h"

enum { COLUMNS = ${NAME}_OBSERVATIONS + ${NAME}_INPUTS };

static char line[256 + 64 * COLUMNS];
static unsigned long number;

static void fail(const char *fault, int count) {
  fprintf(stderr, "line %lu: %s %d\n", number, fault, count);
  exit(EXIT_FAILURE);
}

static void parse(${name}_real *values) {
  char *rest = line;
  for (int column = 0; column < COLUMNS; ++column) {
    const char *field = rest;
    const double value = strtod(field, &rest);
    values[column] = rest == field ? (${name}_real)NAN : (${name}_real)value;
    rest += strspn(rest, " \t\r\n");
    if (*rest != ',' && *rest != '\0') fail("no number in column", column + 1);
    if ((*rest++ == ',') != (column + 1 < COLUMNS)) fail("the count of columns is not", COLUMNS);
  }
}

int main(void) {
  ${name}_state state;
  ${name}_estimate estimate;
  ${name}_real values[COLUMNS];
  ${name}_init(&state);
  while (++number, fgets(line, sizeof line, stdin)) {
    if (!strchr(line, '\n') && !feof(stdin)) fail("more characters than", (int)sizeof line - 2);
    if (line[strspn(line, " \t\r\n")] == '\0') continue;
    parse(values);
    for (int i = 0; i < COLUMNS; ++i)
      if (isinf(values[i])) fail("an infinite number in column", i + 1);
    if (${name}_step(&state, values, values + ${NAME}_OBSERVATIONS, &estimate)) {
      for (int i = ${NAME}_OBSERVATIONS; i < COLUMNS; ++i)
        if (isnan(values[i])) fail("the line needs the input in column", i + 1);
      fprintf(stderr, "line %lu: the estimate is not finite\n", number);
      return EXIT_FAILURE;
    }
    for (int i = 0; i < ${NAME}_STATES; ++i) printf("%.${digits}g,", (double)estimate.mean[i]);
    for (int i = 0; i < ${NAME}_FREEDOM; ++i)
      printf("%.${digits}g%c", (double)estimate.deviation[i], i + 1 < ${NAME}_FREEDOM ? ',' : '\n');
    if (fflush(stdout)) return EXIT_FAILURE;
  }
  return ferror(stdin) ? EXIT_FAILURE : EXIT_SUCCESS;
}
