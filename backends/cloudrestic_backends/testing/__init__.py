"""For testing stores, those of third parties too: a conformance suite and a faulty proxy."""
