"""Trace a graph onto a tape, and compile the tape with LLVM. Only `backend` may import this."""
