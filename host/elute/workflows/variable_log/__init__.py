"""Reads a data logger's file of variables, indexed by time."""
