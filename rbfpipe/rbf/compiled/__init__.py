"""How code is compiled, and the only place that defines raw pointers and vectors.

Start at `jit`, which has the decorators. `simd` has the vector type, with its unchecked loads and stores.
`checked` has the pointer that replaces the raw one when RBFPIPE_CHECK_BOUNDS is set. `arrays` names the types
of arrays, and can be imported without loading the compiler.
"""
