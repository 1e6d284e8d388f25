"""From a program to LLVM."""
