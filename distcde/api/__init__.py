"""The public functions: each checks its options, calls a procedure and labels the result."""
