"""The benchmarks. In a clone, `python -m bench` lists them."""
