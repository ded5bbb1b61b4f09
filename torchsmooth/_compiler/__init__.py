"""From a torch function to a kernel: trace it to scalar expressions, put those in loops."""
