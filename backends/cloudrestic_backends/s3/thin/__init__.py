"""The thin path for S3: GET, HEAD, PUT and listing, with botocore's arguments and results."""
