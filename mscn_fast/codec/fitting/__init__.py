"""Fitting the coding tables and the filter to a meta-trained learner."""
