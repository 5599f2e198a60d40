"""How a batch runs: chunks, threads, devices, executors, progress and checkpoints."""
