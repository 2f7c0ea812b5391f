"""Provides a conformance suite for any store, and proxies that inject faults or enforce rules."""
