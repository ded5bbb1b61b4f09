"""The sequential solver's loops, written as LLVM IR. Nothing here knows of torch."""
