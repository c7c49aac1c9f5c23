"""The user's functions: tracing them, their outputs, and the mistakes that JAX lets pass."""
