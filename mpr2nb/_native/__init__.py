"""LLVM values, vector math and machine code."""
