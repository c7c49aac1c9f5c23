"""Pure array code: arrays in, arrays out, safe under ``jit`` and ``vmap``."""
