"""Where and how the work runs: devices, ranks, progress and timing."""
