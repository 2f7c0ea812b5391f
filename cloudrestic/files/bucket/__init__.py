"""Lists and reads the objects of a bucket, and maps them to the nodes of a snapshot."""
