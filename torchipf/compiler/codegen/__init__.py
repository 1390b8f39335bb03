"""A program as statements, in the part of C that C99, C++ and CUDA share.

Start at `renderer`, of which each dialect in `backends` is a small subclass.
"""
