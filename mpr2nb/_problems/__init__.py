"""Test problems as models."""
