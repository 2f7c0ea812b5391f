"""cloudrestic beside its peers, as whole processes. docs/performance.md gives the method."""
