"""From a program to its derivative's."""
