"""Provides a conformance suite and a fault-injecting proxy for testing any store."""
