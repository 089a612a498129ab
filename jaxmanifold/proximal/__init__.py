"""Where a manifold meets a regularizer."""
