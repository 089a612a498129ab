"""Methods for problems without a regularizer."""
