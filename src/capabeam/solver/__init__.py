"""The Python side of the designs. It sees a channel only as a Gram matrix, and knows no geometry.

`problems` holds a batch of problems and their designs. `precoders` lists the ways to design:
`default`, `targets` and `published` for WMMSE, `linear` for the closed forms, and `capacity` for
dirty-paper coding. `objectives` calls the one that applies, and judges what comes back. `bounds`
says how far from the optimum a sum rate can be. Notation: see `kernels.wmmse`.
"""
