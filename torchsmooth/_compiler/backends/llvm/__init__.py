"""The CPU's back end: float64 SIMD code from LLVM, with its cache and its threads."""
