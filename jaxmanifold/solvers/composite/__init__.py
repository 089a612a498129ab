"""Methods for a smooth cost plus a regularizer."""
