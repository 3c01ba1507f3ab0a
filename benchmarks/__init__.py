"""Speed, memory and accuracy, measured. Each module runs as `python -m benchmarks.NAME`."""
