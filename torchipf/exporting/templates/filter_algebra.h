/* $mark. Only $name.c includes this. */
$algebra
