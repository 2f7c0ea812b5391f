"""Check: is everything that the snapshots need there, and is it intact?"""
