"""Readers and writers, one module a product or format."""
