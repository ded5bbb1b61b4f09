"""From a torch function to machine code: trace, scalar expressions, loops, LLVM."""
