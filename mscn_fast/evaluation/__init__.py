"""Metrics, classical codecs and plots."""
