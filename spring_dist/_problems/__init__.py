"""Smooth terms on a shard of rows."""
