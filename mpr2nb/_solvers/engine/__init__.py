"""The compiled iteration."""
