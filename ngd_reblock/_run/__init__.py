"""What all whole runs share: progress, checkpoints, interrupts and repeated warnings."""
