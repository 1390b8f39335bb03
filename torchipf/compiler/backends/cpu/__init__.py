"""The CPU as a target: C++ from a program, its compilation, and the call."""
