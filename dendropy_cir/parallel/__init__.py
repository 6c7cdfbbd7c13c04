"""The only code that starts a thread or a process, or limits BLAS."""
