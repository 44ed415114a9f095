"""How code is compiled, and the only place that defines raw pointers and vectors.

Start at `jit`, which has the four decorators. `simd` has the vector type and its unchecked loads and stores,
and `checked` the pointer that replaces the raw one when RBFPIPE_CHECK_BOUNDS is set.
"""
