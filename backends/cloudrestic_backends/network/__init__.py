"""HTTP, TLS and pipe code that several services share."""
