"""From bytecode to a program."""
