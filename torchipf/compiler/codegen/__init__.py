"""A program's statements, in the part of C that C99, C++ and CUDA share."""
