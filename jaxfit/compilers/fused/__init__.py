"""Compile a function of one row into one native loop, for a CPU or an NVIDIA card.

| file | from | to |
| --- | --- | --- |
| `source.py` | a JAX function of one row | a jaxpr for each stage, and then whole modules |
| `translate.py` | a jaxpr | a graph of scalar operations (`graph.py`) |
| `emit.py` | a graph | LLVM's text, with a lane of each vector for each of a few rows |
| `cpu.py`, `card.py` | LLVM's text | machine code or PTX, and its calls |
"""
