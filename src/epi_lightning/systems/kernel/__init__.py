"""Whole episodes in machine code, which LLVM compiles from graphs. Private."""
