"""The algorithms, which `jaxga` exports. Start with `sga.py`, which is the paper's.

They use the same protocol as yours. To change `sga.py`, `ga.py` or `de.py`, copy the file: it
imports only public names, and the copy gives the same bits at the same speed.
"""
