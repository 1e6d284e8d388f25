"""Dense linear algebra. Importing this fills the registry."""
