"""The Hessian at x: its forms, and solving with them."""
