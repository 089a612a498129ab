"""What outlives a call or shows while it runs: stored states and progress bars."""
