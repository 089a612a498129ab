"""What a caller calls: the checks, the defaults, and the entry for data and functions."""
