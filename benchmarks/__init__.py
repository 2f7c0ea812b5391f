"""Measures cloudrestic against its peers. The method is in docs/internals/benchmarks.md."""
