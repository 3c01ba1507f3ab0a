"""Running rounds of tasks: scheduler choice, task sizes, progress and checkpoints. No statistics."""
