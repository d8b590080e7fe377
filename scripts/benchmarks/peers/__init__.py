"""The contenders that the benchmarks set beside sadp_jax. None of them imports it."""
