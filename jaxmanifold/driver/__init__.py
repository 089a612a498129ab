"""From the caller's arguments to a `Result`."""
