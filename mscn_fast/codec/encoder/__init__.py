"""Signals -> files. It may use the decoder, to measure what a file is worth."""
