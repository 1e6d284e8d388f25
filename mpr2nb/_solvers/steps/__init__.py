"""Step rules, and their linear algebra."""
